vcl 4.1;
import directors;
import std;

backend origin { .host = "$origin"; }
$backends

sub vcl_init {
    new site = directors.shard();
    $members
    site.reconfigure();
}

sub vcl_recv {
    set req.backend_hint = site.backend(by=URL);
    if (req.backend_hint != $me) {
        return (pass);
    }
    set req.backend_hint = origin;
}

sub vcl_backend_response {
    # An object that the storage cannot make room for would fail its request.
    if (std.integer(beresp.http.Content-Length, 0) > $largest) {
        set beresp.uncacheable = true;
    }
}

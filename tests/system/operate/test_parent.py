"""nginx behind the parent of docs/recipes.md, and a site of three behind that."""

import gzip
import hashlib
import os
import urllib.request
from itertools import count

import pytest
from harness import BINARY, run

# Of a file's size under gzip, which is what would cross without a parent.
SMALL_SHARE = 0.05

pytestmark = pytest.mark.parametrize("coding", ["identity", "gzip"])


def script(version):
    """About 300 kB, half of which gzip takes off. Versions differ by a line."""
    lines = [f'const c{n} = "{hashlib.sha256(b"%d" % n).hexdigest()}";\n' for n in range(3600)]
    lines[1800] = f"const version = {version};\n"
    return "".join(lines).encode()


@pytest.fixture
def publish(tmp_path):
    # nginx makes its ETags of the size and the date in whole seconds.
    dates = count(10**9, 100)

    def write(path, body):
        file = tmp_path / f"served{path}"
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(body)
        os.utime(file, (next(dates),) * 2)

    return write


@pytest.fixture
def parent(nginx, recipe):
    address = nginx("""
        root served;
        default_type text/javascript;
        gzip on; gzip_types *; gzip_proxied any; gzip_vary on;
        location /checked/ { add_header Cache-Control no-cache; }
        location /lasting/ { expires 1y; }""")
    [node] = recipe("A parent in the cloud", f"http://{address}", names="p", folder="parent")
    return node


@pytest.fixture
def link(parent, relay):
    return relay(parent.http)


@pytest.fixture
def nodes(site, link):
    return site("abc", f"--origin={link.url}", has_own_origin=True)


@pytest.fixture
def share_that_crosses(nodes, link, coding):
    """Asks every node for `body`, each time starting with another."""
    turns = count()

    def measure(path, body):
        first = next(turns) % len(nodes)
        for node in nodes[first:] + nodes[:first]:
            headers = {"Accept-Encoding": coding}
            request = urllib.request.Request(f"http://{node.http}{path}", headers=headers)
            with urllib.request.urlopen(request, timeout=20) as reply:
                sent_as, got = reply.headers.get("content-encoding", "identity"), reply.read()
            assert sent_as in ("identity", coding)
            assert (gzip.decompress(got) if sent_as == "gzip" else got) == body
        return link.take_count() / len(gzip.compress(body))

    return measure


def assert_only_the_first_is_large(shares):
    assert 0.5 < shares[0] < 1.2, "the first version is compressed, and crosses once"
    assert max(shares[1:]) < SMALL_SHARE, shares


def test_a_changed_line_crosses_as_a_difference_when_revalidated(publish, share_that_crosses):
    shares = []
    for body in map(script, range(4)):
        publish("/checked/app.js", body)
        shares.append(share_that_crosses("/checked/app.js", body))
    assert_only_the_first_is_large(shares)


def test_a_changed_line_crosses_as_a_difference_after_a_purge(
    publish, parent, nodes, share_that_crosses
):
    shares = []
    for body in map(script, range(4)):
        publish("/lasting/app.js", body)
        # The site would also hear of the parent's purge, but only with its next batch.
        for node in (parent, nodes[0]):
            run(BINARY, "purge", f"--cloudlet={node.grpc}", "/lasting/app.js")
        shares.append(share_that_crosses("/lasting/app.js", body))
    assert_only_the_first_is_large(shares)


@pytest.mark.parametrize(
    "names",
    [("1.2.3", "1.2.4", "1.3.0", "2.0.0"), ("4f9a1c0e", "b27d83f5", "Dk3x_9Qa", "BwT7-mZc")],
    ids=["versions", "hashes"],
)
def test_a_bundle_under_a_new_name_crosses_as_a_difference(names, publish, share_that_crosses):
    shares = []
    for version, name in enumerate(names):
        publish(f"/lasting/app-{name}.js", script(version))
        shares.append(share_that_crosses(f"/lasting/app-{name}.js", script(version)))
    assert_only_the_first_is_large(shares)

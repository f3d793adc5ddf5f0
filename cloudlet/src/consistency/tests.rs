use std::time::Duration;

use http::{HeaderMap, HeaderName, StatusCode};

use super::*;
use crate::{Key, Mode, Request, Rules, Timestamp, strip_hop_by_hop, types::StaleReason};

/// Sun, 09 Sep 2001 01:46:40 GMT
const NOW: Timestamp = Timestamp(1_000_000_000_000);
const OLD: &str = "Last-Modified: Sun, 09 Sep 2001 01:30:00 GMT";

pub(crate) fn headers(lines: &str) -> HeaderMap {
    let parse = |line: &str| {
        let (name, value) = line.split_once(':').unwrap();
        (name.parse::<HeaderName>().unwrap(), value.trim().parse().unwrap())
    };
    lines.lines().map(parse).collect()
}

fn request(lines: &str) -> Request {
    Request::get(Key::new("http://origin/a"), headers(lines), Rules::default())
}

fn head(request: &Request, status: u16, lines: &str) -> Head {
    let status = StatusCode::from_u16(status).unwrap();
    let headers = headers(lines);
    let arrival = Arrival::from_origin(&headers, NOW, NOW);
    Head::of_reply(request, &request.headers, status, headers, arrival).unwrap().0
}

/// For how many seconds a reply answers `request`, up to 1,000.
fn seconds_fresh(request: &Request, reply: &str) -> usize {
    let head = head(request, 200, reply);
    (0..1000).take_while(|s| head.is_fresh(request, Timestamp(NOW.0 + s * 1000))).count()
}

#[test]
fn only_replies_meant_for_everyone_are_stored() {
    for (asked, status, reply, stored) in [
        ("", 200, "Cache-Control: max-age=60", true),
        ("", 200, "Cache-Control: max-age=60, No-Store", false),
        ("", 200, "Cache-Control: max-age=60\nCache-Control: no-store", false),
        ("", 200, "Cache-Control: max-age=60, ext=\"a, no-store\"", true),
        ("", 200, "Cache-Control: max-age=60, PRIVATE", false),
        ("", 200, "Cache-Control: max-age=60, private=\"x-user\"", false),
        ("", 200, "Cache-Control: max-age=60\nSet-Cookie: id=1", false),
        ("", 200, "Cache-Control: max-age=60\nVary: accept, *", false),
        ("", 200, "Content-Type: text/plain", false),
        ("", 200, "ETag: \"1\"", true),
        ("", 404, OLD, true),
        ("", 500, OLD, false),
        ("", 500, "Cache-Control: max-age=60", true),
        ("", 200, "Cache-Control: max-age=60, no-store, must-understand", true),
        ("", 599, "Cache-Control: max-age=60, no-store, must-understand", false),
        ("", 599, &format!("Cache-Control: public\n{OLD}"), true),
        ("", 200, "Cache-Control: max-age=0, stale-if-error=60", true),
        ("", 200, "Cache-Control: no-store\nCDN-Cache-Control: max-age=60", true),
        ("", 200, "Cache-Control: max-age=60\nCDN-Cache-Control: private", false),
        ("", 200, "Cache-Control: max-age=60\nCDN-Cache-Control: no-store", false),
        ("", 200, "Cache-Control: no-store\nCDN-Cache-Control: max-age=60, &", false),
        ("", 200, "Cache-Control: no-store\nCDN-Cache-Control: max-age=\"60\"", false),
        ("", 200, "CDN-Cache-Control: max-age=60, private=(\"x\")", false),
        ("", 103, "Cache-Control: max-age=60", false),
        ("", 416, "Cache-Control: max-age=60", false),
        ("Authorization: a", 200, "Cache-Control: max-age=60", false),
        ("Authorization: a", 200, "Cache-Control: max-age=60, public", true),
        ("Authorization: a", 200, "Cache-Control: s-maxage=60", true),
        ("Authorization: a", 200, "Cache-Control: max-age=60, must-revalidate", true),
    ] {
        let request = request(asked);
        assert_eq!(head(&request, status, reply).is_storable(&request), stored, "{asked} {reply}");
    }
}

#[test]
fn a_reply_is_fresh_for_its_lifetime_less_its_age() {
    for (asked, reply, seconds) in [
        ("", "Cache-Control: max-age=60", 60),
        ("", "Cache-Control: max-age=\"60\"", 60),
        ("", "Cache-Control: max-age=60, s-maxage=5", 5),
        ("", "Cache-Control: max-age=60, no-cache", 0),
        ("", "Cache-Control: max-age=-1", 0),
        ("", "Cache-Control: max-age=99999999999999999999999", 1000),
        ("", "Cache-Control: max-age=60\nAge: 45", 15),
        ("", "Cache-Control: max-age=60\nAge: 18446744073709551615", 0),
        ("", "Cache-Control: max-age=60\nDate: Sun, 09 Sep 2001 01:46:00 GMT", 20),
        ("", "Expires: Sun, 09 Sep 2001 01:47:00 GMT", 20),
        ("", "Expires: 0\nLast-Modified: Sun, 09 Sep 2001 01:30:00 GMT", 0),
        ("", "Expires: SUN, 09 sep 2001 01:47:00 gmt", 20),
        ("", "Expires: Monday, 09-Sep-01 01:47:00 GMT", 20),
        ("", "Expires: Sun Sep  9 01:47:00 2001", 20),
        ("", "Expires: Sun, 09 Sep 2001 01:47:00 UTC", 0),
        ("", "Expires: Sun, 09 Sep 2001 1:47:00 GMT", 0),
        ("", "Expires: 0\nCache-Control: max-age=60", 60),
        ("", "Cache-Control: max-age=60\nAge: 45, 0", 15),
        ("", "Cache-Control: max-age=60\nAge: -45", 60),
        ("", "Cache-Control: max-age=5\nCDN-Cache-Control: x, max-age=60", 60),
        ("", "Cache-Control: max-age=60\nCDN-Cache-Control: no-cache", 0),
        ("", "Cache-Control: max-age=60\nCDN-Cache-Control:", 60),
        ("", "Expires: Sun, 09 Sep 2001 01:47:00 GMT\nCDN-Cache-Control: public", 0),
        ("", OLD, 10),
        ("Cache-Control: max-age=10", "Cache-Control: max-age=60", 11),
        ("Cache-Control: min-fresh=10", "Cache-Control: max-age=60", 50),
        ("Cache-Control: no-cache", "Cache-Control: max-age=60", 0),
        ("Pragma: no-cache", "Cache-Control: max-age=60", 0),
    ] {
        assert_eq!(seconds_fresh(&request(asked), reply), seconds, "{asked} {reply}");
    }
}

#[test]
fn a_mode_replaces_the_lifetime() {
    for (mode, seconds) in [(Mode::Http, 5), (Mode::Fixed, 60), (Mode::Poll, 0), (Mode::Push, 1000)]
    {
        let request = Request { rules: Rules { mode, ..Rules::default() }, ..request("") };
        assert_eq!(seconds_fresh(&request, "Cache-Control: max-age=5"), seconds, "{mode:?}");
    }
}

#[test]
fn a_mode_prolongs_neither_an_error_nor_a_reply_to_credentials() {
    for mode in [Mode::Fixed, Mode::Push] {
        for (asked, status, reply, stored) in [
            ("", 503, "Cache-Control: max-age=0", false),
            ("Authorization: a", 200, "Cache-Control: max-age=0, must-revalidate", false),
            ("Authorization: a", 200, "Cache-Control: max-age=0, public", true),
        ] {
            let request = Request { rules: Rules { mode, ..Rules::default() }, ..request(asked) };
            assert_eq!(head(&request, status, reply).is_storable(&request), stored, "{reply}");
        }
    }
}

#[test]
fn a_304_confirms_only_the_version_that_it_names() {
    let stored = head(&request(""), 200, &format!("ETag: \"1\"\n{OLD}"));
    for (news, confirms) in [("", true), ("ETag: W/\"1\"", true), ("ETag: \"2\"", false)] {
        assert_eq!(stored.validators.are_confirmed_by(&headers(news)), confirms, "{news}");
    }
}

#[test]
fn an_estimate_replaces_a_stated_lifetime_only_if_the_route_says_so() {
    let stated = format!("Cache-Control: max-age=5\n{OLD}");
    let overriding = Rules { override_lifetime: true, ..Rules::default() };
    for (rules, reply, seconds) in [
        (Rules::default(), &*stated, 5),
        (overriding, &stated, 10),
        (overriding, "Cache-Control: max-age=5", 5),
        (overriding, &format!("Cache-Control: no-cache\n{OLD}"), 0),
        (Rules { mode: Mode::Http, ..overriding }, &stated, 5),
        (Rules { mode: Mode::Http, ..Rules::default() }, OLD, 100),
        (Rules { stale_risk: "5%".parse().unwrap(), ..Rules::default() }, OLD, 50),
        (Rules { max_ttl: Duration::from_secs(3), ..Rules::default() }, OLD, 3),
    ] {
        assert_eq!(seconds_fresh(&Request { rules, ..request("") }, reply), seconds, "{rules:?}");
    }
}

#[test]
fn a_stale_copy_is_served_only_with_an_excuse_and_only_for_so_long() {
    use StaleReason::*;
    let rules = Rules { stale_limit: Duration::from_secs(500), ..Rules::default() };
    // The seconds past the lifetime for Revalidating, Accepted, Disconnected and ServerError.
    for (asked, told, seconds) in [
        ("", "", [0, 0, 500, 0]),
        ("", "stale-while-revalidate=30", [30, 0, 500, 0]),
        ("", "stale-if-error=30", [0, 0, 30, 30]),
        ("", "stale-if-error=900", [0, 0, 500, 500]),
        ("", "s-maxage=10", [0, 0, 0, 0]),
        ("", "s-maxage=10, stale-while-revalidate=5, stale-if-error=30", [5, 0, 30, 30]),
        ("max-stale", "must-revalidate, stale-while-revalidate=5, stale-if-error=30", [0; 4]),
        ("max-stale", "proxy-revalidate", [0; 4]),
        ("max-stale", "no-cache", [0; 4]),
        ("max-stale=20", "", [0, 20, 500, 0]),
        ("max-stale", "", [0, 1000, 500, 0]),
        ("max-stale, max-age=14", "", [0, 5, 5, 0]),
        ("max-age=99", "stale-while-revalidate=30", [0; 4]),
        ("no-cache", "stale-while-revalidate=30, stale-if-error=30", [0; 4]),
        ("no-cache, stale-if-error=40", "", [0, 0, 40, 40]),
    ] {
        let request = Request { rules, ..request(&format!("Cache-Control: {asked}")) };
        let head = head(&request, 200, &format!("Cache-Control: max-age=10, {told}"));
        let allowed = [Revalidating, Accepted, Disconnected, ServerError].map(|reason| {
            let at = |second: u64| Timestamp(NOW.0 + second * 1000);
            (10..1010).take_while(|&s| head.may_serve_stale(reason, &request, at(s))).count()
        });
        assert_eq!(allowed, seconds, "{asked} / {told}");
    }
    let polled = Request { rules: Rules { mode: Mode::Poll, ..rules }, ..request("") };
    assert!(!head(&polled, 200, OLD).may_serve_stale(Disconnected, &polled, NOW));
}

#[test]
fn a_post_is_keyed_by_its_type_and_body_and_shared_only_if_it_is_nobodys_own() {
    let post = |lines, body: &'static str| {
        Request::post(&Key::new("http://origin/a"), headers(lines), body.into(), Rules::default())
    };
    let result = head(&post("Content-Type: a", "1"), 200, "ETag: \"1\"");
    assert_eq!(result.lifetime(&Rules::default()), Rules::default().ttl);
    assert!(!result.has_validator());
    for (request, suits) in [
        (post("Content-Type: a\nAccept: y", "1"), true),
        (post("Content-Type: a\nX: y", "1"), false),
        (post("Content-Type: a", "2"), false),
        (post("Content-Type: b", "1"), false),
        (post("Content-Type: a\nContent-Encoding: gzip", "1"), false),
        (post("Content-Type: a\nCookie: id=1", "1"), false),
        (request("Content-Type: a"), false),
    ] {
        assert_eq!(result.is_storable(&request), suits, "{request:?}");
    }
    assert!(!head(&post("", "1"), 404, "").is_storable(&post("", "1")));
}

#[test]
fn a_copy_stored_before_the_clock_went_back_is_stale() {
    let head = head(&request(""), 200, "Cache-Control: max-age=60");
    assert!(!head.is_fresh(&request(""), Timestamp(NOW.0 - 1)));
}

#[test]
fn a_variant_answers_only_requests_like_its_own() {
    const IN_GERMAN: &str = "Vary: accept-language\nContent-Language: de";
    for (first, reply, second, suits) in [
        ("A: 1", "Vary: a", "A: 1\nB: 2", true),
        ("A: 1", "Vary: a", "A: 2", false),
        ("A:", "Vary: a", "", false),
        ("A: 1, 2", "Vary: a", "A: 1\nA: 2", true),
        ("A: 1\nB: 1", "Vary: a\nVary: b", "A: 1\nB: 2", false),
        ("Accept-Encoding: gzip, br", "Vary: Accept-Encoding", "Accept-Encoding: BR,gzip", true),
        ("Accept-Language: en, de", "Vary: accept-language", "Accept-Language: DE,en", true),
        ("Accept-Language: en", IN_GERMAN, "Accept-Language: fr;q=0.5, de", true),
        ("Accept-Language: en", IN_GERMAN, "Accept-Language: fr, de", false),
        ("Accept-Language: en", IN_GERMAN, "Accept-Language: de;q=0", false),
        ("Accept-Encoding: gzip", "Content-Encoding: gzip", "", false),
        ("Accept-Encoding: gzip, br", "Content-Encoding: br", "Accept-Encoding: gzip", false),
        ("Accept-Encoding: gzip, br", "Content-Encoding: br", "Accept-Encoding: br", true),
        ("Accept-Encoding: gzip", "Content-Encoding: br", "Accept-Encoding: gzip, deflate", true),
        ("", "Vary: accept-encoding", "Accept-Encoding: gzip", false),
        ("", "X: y", "Authorization: a", false),
    ] {
        let head = head(&request(first), 200, &format!("Cache-Control: max-age=60\n{reply}"));
        assert_eq!(head.suits(&request(second)), suits, "{first} / {reply} / {second}");
    }
}

#[test]
fn conditions_come_before_ranges() {
    let head = head(&request(""), 200, &format!("ETag: \"1\"\nContent-Length: 10\n{OLD}"));
    for (asked, selection) in [
        ("If-None-Match: \"0\", W/\"1\"\nRange: bytes=0-1", Selection::NotModified),
        (
            "If-None-Match: \"0\"\nIf-Modified-Since: Sun, 09 Sep 2001 01:30:00 GMT",
            Selection::Whole,
        ),
        ("If-Modified-Since: Sun, 09 Sep 2001 01:30:00 GMT", Selection::NotModified),
        ("If-Modified-Since: Sun, 09 Sep 2001 01:29:59 GMT", Selection::Whole),
        ("If-Range: \"1\"\nRange: bytes=0-1", Selection::Part(0..2)),
        ("If-Range: \"0\"\nRange: bytes=0-1", Selection::Whole),
        ("Range: bytes=10-", Selection::Unsatisfiable),
    ] {
        assert_eq!(Selection::of(&head, &request(asked)), selection, "{asked}");
    }
}

#[test]
fn only_a_strong_validator_proves_two_parts_alike() {
    for (validator, same) in [
        ("ETag: \"1\"", true),
        ("ETag: W/\"1\"", false),
        (OLD, true),
        ("Last-Modified: Sun, 09 Sep 2001 01:46:40 GMT", false),
        ("Server: none", false),
    ] {
        let part =
            |span| head(&request(""), 206, &format!("{validator}\nContent-Range: bytes {span}/10"));
        assert_eq!(part("0-4").is_same_version(&part("5-9")), same, "{validator}");
    }
}

#[test]
fn a_304_renews_the_headers_but_not_the_length() {
    let stored = head(&request(""), 200, "Age: 50\nA: 1\nA: 2\nB: 1\nContent-Length: 10");
    let news = headers("Cache-Control: max-age=9\nA: 3\nContent-Length: 0");
    let head = stored.refreshed(&request(""), news, stored.arrival);
    assert_eq!(head.headers.get_all("a").iter().collect::<Vec<_>>(), ["3"]);
    assert_eq!(head.headers["b"], "1");
    assert!(!head.headers.contains_key("age"));
    assert_eq!((head.length, head.lifetime(&Rules::default())), (Some(10), Duration::from_secs(9)));
}

#[test]
fn hop_by_hop_headers_and_those_that_connection_names_are_removed() {
    let mut all =
        headers("Connection: close, X-Hop\nConnection: x-2\nX-Hop: 1\nX-2: 1\nTE: a\nA: 1");
    strip_hop_by_hop(&mut all);
    assert_eq!(all, headers("A: 1"));
}

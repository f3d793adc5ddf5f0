//! The rules for a private cache, such as the one on a device.
//!
//! It may store what is `private`, and ignores what is meant for shared caches: `s-maxage`,
//! `proxy-revalidate` and `CDN-Cache-Control`. Nobody can purge a device that is offline, so wherever
//! a header can be read in two ways, these rules take the one that serves less.

use std::time::Duration;

use http::{HeaderMap, HeaderName, header};

use crate::{
    Directives,
    date::exact_date,
    directives::name_and_argument,
    number,
    personal::{Sharing, WrittenFor},
    validators::{self, CONDITIONS, ORIGIN_CONDITIONS},
};

/// The most digits that always fit in 64 bits.
const MAX_DIGITS: usize = 19;

/// Whether a request passes the cache by: it has `no-store`, or wants something other than the whole,
/// current object.
pub fn is_bypassed_by(request: &HeaderMap) -> bool {
    let has = |name: HeaderName| request.contains_key(name);
    CONDITIONS.into_iter().chain(ORIGIN_CONDITIONS).any(has) || directives(request).no_store
}

/// Whether a reply with status 200 may be stored and would be of use. Without a lifetime it is only if
/// it has a validator, and its request `can_be_conditional`.
pub fn may_store(reply: &HeaderMap, can_be_conditional: bool) -> bool {
    let given = directives(reply);
    let can_validate = can_be_conditional && validators::conditions_for(reply).next().is_some();
    !forbids_storing(reply) && (can_validate || !lifetime(reply, &given).is_zero())
}

/// Whether a reply, or a 304 for it, says that no copy may be kept.
pub fn forbids_storing(reply: &HeaderMap) -> bool {
    directives(reply).no_store || vary_names(reply).any(|name| name == "*")
}

/// Whether the reply to one user of the device may answer another.
pub fn is_shared(reply: &HeaderMap) -> bool {
    let given = directives(reply);
    Sharing::of(&given, Some(lifetime(reply, &given)), WrittenFor::Device) == Sharing::Shared
}

/// Whether the `stored` reply, at this `age`, may answer `request` without being validated.
pub fn is_fresh(stored: &HeaderMap, age: Duration, request: &HeaderMap) -> bool {
    let given = directives(stored);
    let wanted = request_directives(request);
    let margin = wanted.min_fresh.unwrap_or_default().duration();
    !given.no_cache
        && !wanted.no_cache
        && age < lifetime(stored, &given).saturating_sub(margin)
        && wanted.max_age.is_none_or(|most| age < most.duration())
}

/// Whether the `stored` reply, at any age, may answer `request` when the origin cannot be reached.
pub fn may_serve_stale(stored: &HeaderMap, request: &HeaderMap) -> bool {
    let given = directives(stored);
    !given.no_cache && !given.must_revalidate && !request_directives(request).no_cache
}

/// Reads `Age`. One that is not a single number counts as endless. `Date` plays no part, since a
/// device's clock may be far off.
pub fn age_on_arrival(reply: &HeaderMap) -> Duration {
    let Some(age) = reply.get(header::AGE) else { return Duration::ZERO };
    age.to_str().ok().and_then(number).map_or(Duration::MAX, Duration::from_secs)
}

/// The members of `Vary` as they are spelt, in their order, and with any that are empty. Devices store
/// a hash that is made from these, so they must never change.
pub fn vary_names(reply: &HeaderMap) -> impl Iterator<Item = &str> {
    split_at_commas(reply, header::VARY).filter_map(|name| str::from_utf8(name).ok())
}

/// Updates the `stored` headers with those of a 304. `Vary` stays, since the request that it selected
/// the copy by is not at hand.
pub fn update(stored: &mut HeaderMap, mut not_modified: HeaderMap) {
    not_modified.remove(header::VARY);
    validators::update(stored, not_modified);
}

/// What the origin has stated. No lifetime is estimated, and `Expires` counts only beside a `Date`.
fn lifetime(reply: &HeaderMap, given: &Directives) -> Duration {
    let until_expires = || {
        let sent = exact_date(reply, header::DATE)?;
        exact_date(reply, header::EXPIRES)?.duration_since(sent).ok()
    };
    given.max_age.map(|time| time.duration()).or_else(until_expires).unwrap_or_default()
}

/// Reads `Cache-Control`. A time counts as zero if a space precedes its `=`, or if it is too long to
/// be meant.
fn directives(headers: &HeaderMap) -> Directives {
    let all = split_at_commas(headers, header::CACHE_CONTROL).map(name_and_argument);
    Directives::from_members(all.map(|(name, argument)| {
        let is_plain = |argument: &&[u8]| name == name.trim_ascii() && argument.len() <= MAX_DIGITS;
        (name, argument.filter(is_plain))
    }))
}

/// `Pragma: no-cache` counts even beside a `Cache-Control`.
fn request_directives(request: &HeaderMap) -> Directives {
    let mut wanted = directives(request);
    wanted.no_cache |=
        split_at_commas(request, header::PRAGMA).any(|item| item.eq_ignore_ascii_case(b"no-cache"));
    wanted
}

/// Splits within quotes too, so that a stray quote cannot hide a `no-store` that follows it.
fn split_at_commas(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &[u8]> {
    let lines = headers.get_all(name).into_iter();
    lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b',')).map(<[u8]>::trim_ascii)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::headers;

    const DATE: &str = "Date: Sun, 09 Sep 2001 01:46:40 GMT";

    /// The age in seconds at which `reply` stops being fresh for `request`, up to 100.
    fn fresh_for(reply: &str, request: &str) -> usize {
        let is_fresh_at =
            |&age: &u64| is_fresh(&headers(reply), Duration::from_secs(age), &headers(request));
        (0..100).take_while(is_fresh_at).count()
    }

    #[test]
    fn only_a_lifetime_that_is_plainly_stated_for_private_caches_counts() {
        for (reply, seconds) in [
            ("Cache-Control: private, Max-Age=\"60\", s-maxage=90, max-age=5", 60),
            ("Cache-Control: s-maxage=60\nCDN-Cache-Control: max-age=60", 0),
            ("Cache-Control: max-age=60, no-cache", 0),
            ("Cache-Control: max-age =60", 0),
            ("Cache-Control: max-age=99999999999999999999999", 0),
            ("Expires: Sun, 09 Sep 2001 01:47:40 GMT", 0),
            (&format!("{DATE}\nExpires: Sun, 09 Sep 2001 01:47:40 GMT"), 60),
            (&format!("{DATE}\nExpires: sun, 09 sep 2001 01:47:40 gmt"), 0),
        ] {
            assert_eq!(fresh_for(reply, ""), seconds, "{reply}");
        }
    }

    #[test]
    fn a_request_can_only_shorten_a_lifetime() {
        for (request, seconds) in [
            ("Cache-Control: max-age=10", 10),
            ("Cache-Control: min-fresh=10", 50),
            ("Cache-Control: max-age=90, max-stale", 60),
            ("Cache-Control: no-cache", 0),
            ("Cache-Control: max-age=90\nPragma: No-Cache", 0),
        ] {
            assert_eq!(fresh_for("Cache-Control: max-age=60", request), seconds, "{request}");
        }
    }

    #[test]
    fn a_reply_is_stored_if_it_is_allowed_and_of_use() {
        for (reply, if_conditional, otherwise) in [
            ("Cache-Control: private, max-age=1", true, true),
            ("ETag: \"1\"", true, false),
            ("Cache-Control: public", false, false),
            ("Cache-Control: max-age=1\nVary: accept, *", false, false),
            ("Cache-Control: max-age=1, note=\"a, no-store", false, false),
        ] {
            let stored = [true, false].map(|conditional| may_store(&headers(reply), conditional));
            assert_eq!(stored, [if_conditional, otherwise], "{reply}");
        }
    }

    #[test]
    fn an_age_that_is_not_one_number_is_endless() {
        assert_eq!(age_on_arrival(&headers(DATE)), Duration::ZERO);
        assert_eq!(age_on_arrival(&headers("Age: 7")), Duration::from_secs(7));
        for age in ["Age: -1", "Age: 1, 900", "Age: old"] {
            assert_eq!(age_on_arrival(&headers(age)), Duration::MAX, "{age}");
        }
    }

    #[test]
    fn a_304_does_not_change_what_a_copy_varies_on() {
        let mut stored = headers("Vary: accept\nX-Note: old");
        update(&mut stored, headers("Vary: origin\nX-Note: new"));
        assert_eq!(stored, headers("Vary: accept\nX-Note: new"));
    }
}

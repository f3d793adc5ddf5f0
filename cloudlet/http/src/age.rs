//! How old a reply is, and for how long its origin says that it is fresh.

use std::time::{Duration, SystemTime};

use http::{HeaderMap, header};

use crate::{
    Seconds,
    date::{date, time_between},
    members,
};

/// Reads `Age`. Of several values the first counts.
pub fn stated(headers: &HeaderMap) -> Option<Seconds> {
    members(headers, &header::AGE).next().and_then(Seconds::parse)
}

/// The age of a reply that was `asked` for and `received` at these times (RFC 9111, 4.2.3).
pub fn on_arrival(headers: &HeaderMap, asked: SystemTime, received: SystemTime) -> Duration {
    let corrected = stated(headers).unwrap_or_default().duration() + time_between(asked, received);
    // `Date` has whole seconds, so a fraction of one is no evidence of age.
    let apparent = date(headers, header::DATE).map_or(0, |at| time_between(at, received).as_secs());
    corrected.max(Duration::from_secs(apparent))
}

/// The lifetime that `Expires` gives a reply that was `sent` at this time. A value that is no date,
/// such as `0`, lies in the past.
pub fn until_expires(headers: &HeaderMap, sent: SystemTime) -> Option<Duration> {
    let left = || date(headers, header::EXPIRES).map(|expires| time_between(sent, expires));
    headers.contains_key(header::EXPIRES).then(|| left().unwrap_or_default())
}

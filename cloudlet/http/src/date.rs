//! Reads and writes HTTP dates.

use std::time::{Duration, SystemTime};

use http::{HeaderMap, HeaderName, header};

const WEEKDAYS: [&str; 7] =
    ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"];

/// The date in the header `name`.
pub fn date(headers: &HeaderMap, name: HeaderName) -> Option<SystemTime> {
    let text = headers.get(name)?.to_str().ok()?;
    parse(text).or_else(|| parse_leniently(text))
}

/// The same, if it is spelt exactly as RFC 9110 has it.
pub(crate) fn exact_date(headers: &HeaderMap, name: HeaderName) -> Option<SystemTime> {
    parse(headers.get(name)?.to_str().ok()?)
}

/// Adds `Date` if the origin sent none, so that every cache measures `Expires` from the same time.
pub fn stamp(headers: &mut HeaderMap, now: SystemTime) {
    if !headers.contains_key(header::DATE)
        && let Ok(date) = httpdate::fmt_http_date(now).try_into()
    {
        headers.insert(header::DATE, date);
    }
}

/// Zero if `later` is in fact earlier.
pub(crate) fn time_between(earlier: SystemTime, later: SystemTime) -> Duration {
    later.duration_since(earlier).unwrap_or_default()
}

fn parse(text: &str) -> Option<SystemTime> {
    httpdate::parse_http_date(text).ok()
}

/// Forgives the letter case (RFC 9111, 4.2), and a weekday that does not go with the date.
fn parse_leniently(text: &str) -> Option<SystemTime> {
    let (weekday, rest) = text.split_at(text.find([',', ' '])?);
    let mut in_word = false;
    let title_case = |c: char| match std::mem::replace(&mut in_word, c.is_alphabetic()) {
        true => c.to_ascii_lowercase(),
        false => c.to_ascii_uppercase(),
    };
    let rest = rest.chars().take(40).map(title_case).collect::<String>().replace("Gmt", "GMT");
    let spelt_alike = |day: &&'static str| if weekday.len() == 3 { &day[..3] } else { *day };
    WEEKDAYS.iter().map(spelt_alike).find_map(|day| parse(&format!("{day}{rest}")))
}

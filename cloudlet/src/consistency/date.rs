//! Reads and writes HTTP dates.

use http::{HeaderMap, HeaderName, header};

use crate::Timestamp;

const WEEKDAYS: [&str; 7] =
    ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"];

pub(super) fn date(headers: &HeaderMap, name: HeaderName) -> Option<Timestamp> {
    let text = headers.get(name)?.to_str().ok()?;
    parse(text).or_else(|| parse_leniently(text))
}

/// Adds `Date` if the origin sent none, so that every node measures `Expires` from the same time.
pub(super) fn stamp(headers: &mut HeaderMap, now: Timestamp) {
    if !headers.contains_key(header::DATE)
        && let Ok(date) = httpdate::fmt_http_date(now.into()).try_into()
    {
        headers.insert(header::DATE, date);
    }
}

fn parse(text: &str) -> Option<Timestamp> {
    httpdate::parse_http_date(text).ok().map(Timestamp::from)
}

/// Forgives the letter case (RFC 9111, 4.2), and a weekday that does not go with the date.
fn parse_leniently(text: &str) -> Option<Timestamp> {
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

//! A fraction, as settings and headers give it.

use std::str::FromStr;

use crate::ParseError;

/// A number from 0 to 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Share(f64);

impl Share {
    /// `None` unless `share` is from 0 to 1.
    pub fn new(share: f64) -> Option<Self> {
        (0.0..=1.0).contains(&share).then_some(Self(share.abs()))
    }

    /// The number.
    pub fn get(self) -> f64 {
        self.0
    }
}

impl FromStr for Share {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let percent = text.trim().strip_suffix('%');
        let number = percent.unwrap_or(text).trim().parse::<f64>().ok();
        let share = number.and_then(|n| Self::new(if percent.is_some() { n / 100.0 } else { n }));
        share.ok_or(ParseError("expected a number from 0 to 1, such as 0.2 or 20%"))
    }
}

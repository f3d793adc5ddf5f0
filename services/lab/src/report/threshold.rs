//! A bound that a figure of a report must keep.

use std::{str::FromStr, time::Duration};

use serde_json::Value;

use super::{Report, Tally};
use crate::Pace;

/// A field of the JSON report, a comparison and a number. Parses `p99_ms<5` and `hit >= 0.9`.
#[derive(Clone, Debug)]
pub struct Threshold {
    field: String,
    sign: &'static str,
    bound: f64,
}

impl FromStr for Threshold {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let read = |sign| {
            let (field, bound) = text.split_once(sign)?;
            let bound = bound.trim().parse().ok().filter(|bound: &f64| bound.is_finite())?;
            Some(Self { field: field.trim().into(), sign, bound })
        };
        let threshold = ["<=", ">=", "<", ">"].into_iter().find_map(read);
        let threshold = threshold.ok_or("expected a bound such as 'p99_ms<5' or 'hit>=0.9'")?;
        let known = figures(&Tally::new(0).report(Pace::Closed(1), Duration::ZERO));
        let known: Vec<_> = known.map(|(field, _)| field).collect();
        match known.contains(&threshold.field) {
            true => Ok(threshold),
            false => Err(format!("expected one of the figures {}", known.join(", "))),
        }
    }
}

impl Threshold {
    /// Says how `report` breaks the bound, unless it keeps it. So does a figure that is absent.
    pub fn breach(&self, report: &Report) -> Option<String> {
        let Self { field, sign, bound } = self;
        let value = figures(report).find(|(name, _)| name == field).and_then(|(_, value)| value);
        let is_kept = |value: f64| match *sign {
            "<" => value < *bound,
            "<=" => value <= *bound,
            ">" => value > *bound,
            _ => value >= *bound,
        };
        let found = match value {
            Some(value) if is_kept(value) => return None,
            Some(value) => format!("is {}", (value * 1e4).round() / 1e4),
            None => "cannot be measured in this run".into(),
        };
        Some(format!("{field} must be {sign} {bound}, and at {} it {found}", report.pace))
    }
}

fn figures(report: &Report) -> impl Iterator<Item = (String, Option<f64>)> + use<> {
    let Ok(Value::Object(fields)) = serde_json::to_value(report) else {
        unreachable!("a report is a struct of numbers and text")
    };
    let numbers = fields.into_iter().filter(|(name, _)| name != "pace" && name != "first_failure");
    numbers.map(|(name, value)| (name, value.as_f64()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bound_is_kept_only_by_a_figure_that_is_there_and_within_it() {
        let mut tally = Tally::new(1);
        let time = Duration::from_millis(2);
        tally.add(Ok(None), time, time);
        let report = tally.report(Pace::Open(10), time);
        let breach = |text: &str| text.parse::<Threshold>().unwrap().breach(&report);
        for kept in ["p99_ms<=2", " p99_ms >= 2 ", "p99_ms<2.1", "correct>0"] {
            assert_eq!(breach(kept), None);
        }
        assert_eq!(breach("p99_ms<2").unwrap(), "p99_ms must be < 2, and at 10 a second it is 2");
        for broken in ["p99_ms>2", "p99_ms<=1.9", "p99_ms>=2.1", "miss<1"] {
            assert!(breach(broken).is_some(), "{broken}");
        }
        for bad in ["p99_ms", "p99_ms=2", "p99_ms<NaN", "p99_ms<5ms", "p98_ms<5", "pace<1"] {
            assert!(bad.parse::<Threshold>().is_err(), "{bad}");
        }
    }
}

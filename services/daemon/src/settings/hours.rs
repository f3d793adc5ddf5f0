//! Some hours of each day.

use std::{fmt, str::FromStr};

use jiff::civil::Time;

/// From one time of day to another, which may be on the next day. The same time twice is all day.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Hours {
    from: Time,
    until: Time,
}

impl Hours {
    pub(crate) fn contain(self, time: Time) -> bool {
        match self.from < self.until {
            true => self.from <= time && time < self.until,
            false => self.from <= time || time < self.until,
        }
    }
}

impl FromStr for Hours {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if text.trim() == "all" {
            return Ok(Self { from: Time::MIN, until: Time::MIN });
        }
        let time = |text: &str| {
            let (hour, minute) = text.trim().split_once(':').unwrap_or((text.trim(), "0"));
            match (hour.parse().ok()?, minute.parse().ok()?) {
                (24, 0) => Some(Time::MIN),
                (hour, minute) => Time::new(hour, minute, 0, 0).ok(),
            }
        };
        let hours = text.split_once(['-', '–']).and_then(|(a, b)| time(a).zip(time(b)));
        let (from, until) = hours.ok_or("expected two times of day, such as 22:00-06:00")?;
        Ok(Self { from, until })
    }
}

impl fmt::Display for Hours {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.from.strftime("%H:%M"), self.until.strftime("%H:%M"))
    }
}

#[cfg(test)]
mod tests {
    use jiff::civil::time;

    use super::*;

    #[test]
    fn hours_may_span_midnight() {
        let within = |text: &str| -> Vec<i8> {
            let hours: Hours = text.parse().unwrap();
            (0..24).filter(|&hour| hours.contain(time(hour, 15, 0, 0))).collect()
        };
        assert_eq!(within("22:00-02:30"), [0, 1, 2, 22, 23]);
        assert_eq!(within("1:30 - 4"), [2, 3]);
        assert_eq!(within("22-24"), [22, 23]);
        assert_eq!(within("00:00-24:00").len(), 24);
        assert_eq!(within("all").len(), 24);
        for bad in ["", "22:00", "25-1", "1:60-2", "night", "1-2-3", "-1-2"] {
            assert!(bad.parse::<Hours>().is_err(), "{bad}");
        }
    }
}

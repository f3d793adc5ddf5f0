//! [`Rules`] as settings with names and values in text. From these the daemon makes its flags and
//! the keys of its config file, and tells a key's home about them. No part of the stable API.

use std::{fmt::Display, str::FromStr, time::Duration};

use super::{ByteSize, Estimator, Mode, ParseError, Rules, Share};

/// Declares [`Rules`], its `Default` and `Rules::SETTINGS`.
///
/// ```text
/// /// The field's documentation.
/// max_ttl: Duration = DAY;
/// setting max_ttl("TIME") as Period,
/// "The line of help [default: 1d]";
/// ```
///
/// The last two lines give the flag `--max-ttl <TIME>`, whose value has the [`Syntax`] of `Period`.
/// A field that users do not set goes without them.
macro_rules! declare_rules {
    ($(
        $(#[doc = $doc:literal])+
        $field:ident: $type:ty = $default:expr;
        $(setting $name:ident($placeholder:literal) as $syntax:ty, $help:literal;)?
    )+) => {
        /// A route's caching settings.
        #[derive(Clone, Copy, Debug, PartialEq)]
        #[non_exhaustive]
        pub struct Rules {
            $( $(#[doc = $doc])+ pub $field: $type, )+
        }

        impl Default for Rules {
            fn default() -> Self {
                Self { $( $field: $default, )+ }
            }
        }

        impl Rules {
            /// The fields that users can set.
            #[doc(hidden)]
            pub const SETTINGS: &[RuleSetting] = &[$($(
                RuleSetting {
                    name: stringify!($name),
                    placeholder: $placeholder,
                    help: $help,
                    is_switch: <$syntax as Syntax<$type>>::IS_SWITCH,
                    set: |rules, text| Ok(Self { $field: <$syntax>::read(text)?, ..rules }),
                    text_if_different: |rules, other| {
                        (rules.$field != other.$field).then(|| <$syntax>::write(&rules.$field))
                    },
                },
            )?)+];
        }
    };
}

pub(super) use declare_rules;

/// A field of [`Rules`] that users can set.
pub struct RuleSetting {
    /// With `_` between the words.
    pub name: &'static str,
    /// What stands for the value in `--help`.
    pub placeholder: &'static str,
    /// The line of `--help`.
    pub help: &'static str,
    /// Whether the value is `true` or `false`.
    pub is_switch: bool,
    pub(super) set: fn(Rules, &str) -> Result<Rules, String>,
    pub(super) text_if_different: fn(&Rules, &Rules) -> Option<String>,
}

impl RuleSetting {
    /// `rules`, with this setting as `text` gives it. An error says what was expected.
    pub fn set(&self, rules: Rules, text: &str) -> Result<Rules, String> {
        (self.set)(rules, text)
    }

    /// The value in `rules`, as [`set`](Self::set) takes it, unless it is the default.
    pub fn text_if_set(&self, rules: &Rules) -> Option<String> {
        (self.text_if_different)(rules, &Rules::default())
    }
}

/// A way to write a field of the type `T`.
pub(super) trait Syntax<T>: FromStr<Err: Display> {
    const IS_SWITCH: bool = false;

    fn into_field(self) -> T;

    /// Text from which [`Syntax::read`] gets the same value.
    fn write(value: &T) -> String;

    fn read(text: &str) -> Result<T, String> {
        text.parse().map(Self::into_field).map_err(|cause| cause.to_string())
    }
}

/// For the types that parse themselves, each with the way to write it.
macro_rules! plain_syntax {
    ($($type:ty: $write:expr,)+) => {$(
        impl Syntax<Self> for $type {
            fn into_field(self) -> Self {
                self
            }

            fn write(value: &Self) -> String {
                $write(*value).to_string()
            }
        }
    )+};
}

plain_syntax! {
    Estimator: Estimator::as_str,
    Mode: Mode::as_str,
    Share: Share::get,
}

impl Syntax<Self> for bool {
    const IS_SWITCH: bool = true;

    fn into_field(self) -> Self {
        self
    }

    fn write(value: &Self) -> String {
        value.to_string()
    }
}

/// A length of time, above zero and short enough to add to any instant.
#[derive(Clone, Copy, Debug)]
pub struct Period(pub Duration);

impl FromStr for Period {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        match humantime::parse_duration(text.trim()) {
            Ok(time) if !time.is_zero() && time.as_secs() <= 1 << 31 => Ok(Self(time)),
            Ok(_) => Err(ParseError("a time must be above zero, and at most 68 years")),
            Err(_) => Err(ParseError("expected a time with its unit, such as 250ms, 30s or 1h")),
        }
    }
}

impl Syntax<Duration> for Period {
    fn into_field(self) -> Duration {
        self.0
    }

    fn write(time: &Duration) -> String {
        humantime::format_duration(*time).to_string()
    }
}

impl Syntax<Option<Duration>> for Period {
    fn into_field(self) -> Option<Duration> {
        Some(self.0)
    }

    fn write(time: &Option<Duration>) -> String {
        <Self as Syntax<Duration>>::write(&time.unwrap_or_default())
    }
}

/// A [`Period`], or zero for none.
#[derive(Clone, Copy, Debug)]
pub struct Limit(pub Option<Duration>);

impl FromStr for Limit {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        if humantime::parse_duration(text.trim()).is_ok_and(|time| time.is_zero()) {
            return Ok(Self(None));
        }
        text.parse().map(|Period(time)| Self(Some(time)))
    }
}

impl Syntax<Option<Duration>> for Limit {
    fn into_field(self) -> Option<Duration> {
        self.0
    }

    fn write(time: &Option<Duration>) -> String {
        Period::write(time)
    }
}

impl Syntax<Duration> for Limit {
    fn into_field(self) -> Duration {
        self.0.unwrap_or_default()
    }

    fn write(time: &Duration) -> String {
        Period::write(time)
    }
}

/// The largest body of a cached POST, or zero for none.
pub(super) struct PostSize(ByteSize);

impl FromStr for PostSize {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let size = text.parse().ok().filter(|&size| size <= ByteSize::mib(2));
        size.map(Self)
            .ok_or(ParseError("expected the size of the largest body, such as 64KiB, up to 2MiB"))
    }
}

impl Syntax<Option<ByteSize>> for PostSize {
    fn into_field(self) -> Option<ByteSize> {
        Some(self.0).filter(|size| size.bytes() > 0)
    }

    fn write(size: &Option<ByteSize>) -> String {
        size.unwrap_or_default().bytes().to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_setting_reads_back_what_it_writes() {
        let samples = ["0", "true", "false", "push", "average", "12.5%", "1h 1ms", "1025"];
        for setting in Rules::SETTINGS {
            let set = |text: &str| setting.set(Rules::default(), text);
            for rules in samples.into_iter().flat_map(set) {
                let read_back =
                    setting.text_if_set(&rules).map_or(Ok(Rules::default()), |text| set(&text));
                assert_eq!(read_back, Ok(rules), "{}", setting.name);
            }
        }
    }
}

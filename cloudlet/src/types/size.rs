//! Amounts of bytes, as people write them.

use std::{fmt, str::FromStr};

use crate::ParseError;

/// An amount of bytes. Parses `512Mi`, `512MiB`, `1.5 GB` and `2g`; a unit without `i` is decimal.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct ByteSize(u64);

impl ByteSize {
    /// So many bytes.
    pub const fn new(bytes: u64) -> Self {
        Self(bytes)
    }

    /// So many mebibytes.
    pub const fn mib(count: u64) -> Self {
        Self(count << 20)
    }

    /// The number of bytes.
    pub const fn bytes(self) -> u64 {
        self.0
    }
}

impl FromStr for ByteSize {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        /// Leaves room to add sizes up.
        const MAX: u64 = 1 << 60;
        match text.trim().parse::<bytesize::ByteSize>() {
            Ok(size) if size.0 <= MAX => Ok(Self(size.0)),
            Ok(_) => Err(ParseError("a size is at most 1 EiB")),
            Err(_) => Err(ParseError("expected a size such as 512MiB, 1.5 GB or 2g")),
        }
    }
}

impl fmt::Display for ByteSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&bytesize::ByteSize(self.0).display().iec().to_string())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_usual_spellings_parse() {
        for (text, bytes) in [
            ("512Mi", 512 << 20),
            ("512MiB", 512 << 20),
            ("1.5 GB", 1_500_000_000),
            ("2g", 2_000_000_000),
            (" 4096 ", 4096),
            ("0", 0),
        ] {
            assert_eq!(text.parse::<ByteSize>().unwrap().bytes(), bytes, "{text}");
        }
    }

    #[test]
    fn nonsense_is_refused() {
        for text in ["", "MiB", "-1g", "1,5 GB", "12 parsecs", "1e400", "99999999999 PiB"] {
            assert!(text.parse::<ByteSize>().is_err(), "{text}");
        }
    }
}

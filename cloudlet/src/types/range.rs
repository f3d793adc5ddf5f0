//! Byte ranges, and how they map to slices.

use std::{fmt, ops::Range};

use cloudlet_http::number;
use http::HeaderValue;

/// The size of a slice: the unit in which bodies are stored, and ranges fetched.
pub(crate) const SLICE: u64 = 1 << 20;

/// The one range of a `Range` header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ByteRange {
    /// `bytes=first-`
    From(u64),
    /// `bytes=first-last`, both included.
    Between(u64, u64),
    /// `bytes=-count`
    Last(u64),
}

impl ByteRange {
    /// Reads a `Range` header. Anything but a single byte range is `None`, which HTTP lets a
    /// server answer with the whole body.
    pub fn parse(header: &HeaderValue) -> Option<Self> {
        let (unit, range) = header.to_str().ok()?.split_once('=')?;
        if !unit.eq_ignore_ascii_case("bytes") {
            return None;
        }
        match range.trim().split_once('-')? {
            ("", count) => Some(Self::Last(number(count)?)),
            (first, "") => Some(Self::From(number(first)?)),
            (first, last) => {
                let first = number(first)?;
                let last = number(last)?;
                (first <= last).then_some(Self::Between(first, last))
            }
        }
    }

    /// The bytes that this selects from a body of `length`, if there are any.
    pub fn within(self, length: u64) -> Option<Range<u64>> {
        let span = match self {
            Self::From(first) => first..length,
            Self::Between(first, last) => first..length.min(last.saturating_add(1)),
            Self::Last(count) => length.saturating_sub(count)..length,
        };
        (!span.is_empty()).then_some(span)
    }

    /// A range that holds every slice that this one touches, whatever the body's length.
    pub(crate) fn whole_slices(self) -> Self {
        match self {
            Self::From(first) => Self::From(first - first % SLICE),
            Self::Between(first, last) => Self::Between(first - first % SLICE, last | (SLICE - 1)),
            Self::Last(0) => self,
            Self::Last(count) => Self::Last(count + SLICE - 1),
        }
    }

    /// The first byte, unless it depends on the body's length.
    pub(crate) fn first(self) -> Option<u64> {
        match self {
            Self::From(first) | Self::Between(first, _) => Some(first),
            Self::Last(_) => None,
        }
    }
}

impl fmt::Display for ByteRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::From(first) => write!(f, "bytes={first}-"),
            Self::Between(first, last) => write!(f, "bytes={first}-{last}"),
            Self::Last(count) => write!(f, "bytes=-{count}"),
        }
    }
}

/// The numbers of the slices that `span` touches.
pub(crate) fn slices_of(span: &Range<u64>) -> Range<u64> {
    if span.is_empty() { 0..0 } else { span.start / SLICE..span.end.div_ceil(SLICE) }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    fn select(header: &'static str, length: u64) -> Option<Option<Range<u64>>> {
        ByteRange::parse(&HeaderValue::from_static(header)).map(|range| range.within(length))
    }

    #[test]
    fn a_range_is_cut_to_the_body() {
        assert_eq!(select("bytes=2-4", 10), Some(Some(2..5)));
        assert_eq!(select("Bytes=2-", 10), Some(Some(2..10)));
        assert_eq!(select("bytes=-30", 10), Some(Some(0..10)));
        assert_eq!(select("bytes=0-99999999999999999999999", 10), Some(Some(0..10)));
        assert_eq!(select("bytes=10-", 10), Some(None));
        assert_eq!(select("bytes=-0", 10), Some(None));
    }

    #[test]
    fn anything_but_one_byte_range_is_ignored() {
        for header in ["bytes=0-1,5-6", "bytes=5-2", "bytes=-", "lines=1-2", "bytes=+1-2", ""] {
            assert_eq!(select(header, 10), None, "{header}");
        }
    }

    proptest! {
            #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

            #[test]
            fn widening_covers_every_touched_slice(
                a in 0..4 * SLICE, b in 0..4 * SLICE, length in 1..4 * SLICE,
            ) {
                for range in [ByteRange::From(a), ByteRange::Between(a, a + b), ByteRange::Last(a)] {
                    let Some(span) = range.within(length) else { continue };
    let slices = slices_of(&span);
    let wide = range.whole_slices().within(length).unwrap();
                    prop_assert!(wide.start <= slices.start * SLICE);
                    prop_assert!(wide.start + SLICE > slices.start * SLICE);
                    prop_assert_eq!(wide.end, length.min(slices.end * SLICE));
                }
            }
        }
}

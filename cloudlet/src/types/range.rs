//! Byte ranges, and how they map to slices.

use std::{fmt, ops::Range};

use cloudlet_http::{MAX_LENGTH, number};
use http::HeaderValue;

/// The size of a slice: the most of a body that is stored as one.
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
    /// Reads a `Range` header. Anything but a single byte range is `None`.
    pub fn parse(header: &HeaderValue) -> Option<Self> {
        Self::parse_one(list_in(header)?)
    }

    fn parse_one(range: &str) -> Option<Self> {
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

    /// Whether these bytes of some longer body could have this `length`. One that is not known
    /// counts only if they are not at the body's start.
    pub(crate) fn may_be_cut_to(self, length: Option<u64>) -> bool {
        match self {
            Self::From(first) => first > 0,
            Self::Between(0, last) => length == Some(last.saturating_add(1)),
            Self::Between(first, last) => {
                length.is_none_or(|length| length.saturating_sub(1) <= last - first)
            }
            Self::Last(count) => length == Some(count),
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

/// The ranges of a `Range` header that has several.
#[derive(Clone, Debug)]
pub(crate) struct RangeSet(Box<[ByteRange]>);

impl RangeSet {
    /// A header with more is ignored, so the reply is the whole body.
    const MAX: usize = 100;

    pub(crate) fn parse(header: &HeaderValue) -> Option<Self> {
        let members = list_in(header)?.split(',').filter(|range| !range.trim().is_empty());
        let ranges: Box<[_]> =
            members.take(Self::MAX + 1).map(ByteRange::parse_one).collect::<Option<_>>()?;
        (1..=Self::MAX).contains(&ranges.len()).then_some(Self(ranges))
    }

    /// The bytes that it selects from a body of `length`, in order and each once.
    pub(crate) fn within(&self, length: u64) -> Vec<Range<u64>> {
        let mut spans: Vec<_> = self.0.iter().filter_map(|range| range.within(length)).collect();
        spans.sort_unstable_by_key(|span| span.start);
        spans.dedup_by(|next, kept| {
            let touches = next.start <= kept.end;
            kept.end = if touches { kept.end.max(next.end) } else { kept.end };
            touches
        });
        spans
    }

    /// One range that covers them all, unless that is known to be much more than they are.
    pub(crate) fn hull(&self) -> Option<ByteRange> {
        let spans = self.within(MAX_LENGTH);
        let first = spans.first()?.start;
        let end = spans.last()?.end;
        let is_close = spans.windows(2).all(|pair| pair[1].start - pair[0].end < SLICE);
        let has_suffix = self.0.iter().any(|range| range.first().is_none());
        (is_close && !has_suffix).then(|| match end {
            MAX_LENGTH => ByteRange::From(first),
            _ => ByteRange::Between(first, end - 1),
        })
    }
}

pub(super) fn is_in_bytes(header: &HeaderValue) -> bool {
    list_in(header).is_some()
}

fn list_in(header: &HeaderValue) -> Option<&str> {
    let (unit, list) = header.to_str().ok()?.split_once('=')?;
    unit.eq_ignore_ascii_case("bytes").then_some(list)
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

/// The bytes of the slice that has the byte `at`, in a body of `length` if that is known.
pub(crate) fn slice_around(at: u64, length: Option<u64>) -> Range<u64> {
    let start = at - at % SLICE;
    start..start.saturating_add(SLICE).min(length.unwrap_or(u64::MAX))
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
    fn anything_but_one_byte_range_is_none() {
        for header in ["bytes=0-1,5-6", "bytes=5-2", "bytes=-", "lines=1-2", "bytes=+1-2", ""] {
            assert_eq!(select(header, 10), None, "{header}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn several_ranges_select_each_byte_once_and_in_order(
            ranges in prop::collection::vec((0..60_u64, 0..20_u64), 1..6), length in 1..70_u64,
        ) {
            let set = RangeSet(ranges.iter().map(|&(a, b)| ByteRange::Between(a, a + b)).collect());
            let is_asked = |at: &u64| ranges.iter().any(|&(a, b)| (a..=a + b).contains(at));
            prop_assert!(set.within(length).into_iter().flatten().eq((0..length).filter(is_asked)));
        }
    }
}

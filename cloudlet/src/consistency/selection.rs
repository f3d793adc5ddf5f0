//! Evaluates a request's conditions and range against an object.

use std::ops::Range;

use http::StatusCode;

use super::Head;
use crate::Request;

/// What a request selects from an object.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Selection {
    Whole,
    Part(Range<u64>),
    /// Two or more, in order and apart.
    Parts(Vec<Range<u64>>),
    NotModified,
    Unsatisfiable,
}

impl Selection {
    /// Follows the order of RFC 9110, 13.2.2.
    pub(crate) fn of(head: &Head, request: &Request) -> Self {
        if head.status.is_success() && head.validators.are_known_to(&request.headers) {
            return Self::NotModified;
        }
        let is_ranged = (request.range.is_some() || request.ranges.is_some())
            && head.status == StatusCode::OK
            && head.validators.pass_if_range(&request.headers);
        let Some(length) = head.length.filter(|_| is_ranged) else { return Self::Whole };
        let Some(ranges) = &request.ranges else {
            let span = request.range.and_then(|range| range.within(length));
            return span.map_or(Self::Unsatisfiable, Self::Part);
        };
        match ranges.within(length).as_slice() {
            [] => Self::Unsatisfiable,
            [span] => Self::Part(span.clone()),
            spans => Self::Parts(spans.into()),
        }
    }
}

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
    NotModified,
    Unsatisfiable,
}

impl Selection {
    /// Follows the order of RFC 9110, 13.2.2.
    pub(crate) fn of(head: &Head, request: &Request) -> Self {
        if head.status.is_success() && head.validators.are_known_to(&request.headers) {
            return Self::NotModified;
        }
        match (request.range, head.length) {
            _ if head.status != StatusCode::OK => Self::Whole,
            (Some(range), Some(length)) if head.validators.pass_if_range(&request.headers) => {
                range.within(length).map_or(Self::Unsatisfiable, Self::Part)
            }
            _ => Self::Whole,
        }
    }
}

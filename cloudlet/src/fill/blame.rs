//! A fill changes its first request: its range, its conditions and its codings. This tells whether
//! a bad answer may be due to that, and so is neither stored nor given to the client.

use http::{StatusCode, header};

use super::{Fill, Role};

impl Fill {
    /// Whether `status` may be about the range that was asked for, and not the object.
    pub(super) fn may_have_range_to_blame(&self, status: StatusCode) -> bool {
        self.range.is_some()
            && match status.as_u16() {
                // Some origins hide behind these when a signature is wrong.
                404 | 410 | 429 | 503 => self.request.is_personal(),
                302 | 303 | 307 => self.may_have_broken_signature(),
                status => status >= 400,
            }
    }

    /// Whether `status` may mean that the origin has only other codings than gzip.
    pub(super) fn may_have_codings_to_blame(&self, status: StatusCode) -> bool {
        status == StatusCode::NOT_ACCEPTABLE && self.asks_for_gzip
    }

    /// Whether a range that a signature may cover has been changed, by this fill or by a peer's.
    pub(super) fn may_have_broken_signature(&self) -> bool {
        let is_peers = self.role == Role::Home && self.range.is_some();
        (self.has_other_range() || is_peers) && self.request.may_be_signed()
    }

    /// Whether a reply with `status`, which may not be stored, might have been a better one had the
    /// first request been sent as it came.
    pub(super) fn may_have_caused(&self, status: StatusCode) -> bool {
        let headers = &self.request.headers;
        let lacks_conditions = [header::IF_NONE_MATCH, header::IF_MODIFIED_SINCE, header::IF_RANGE]
            .iter()
            .any(|name| headers.contains_key(name));
        match status.as_u16() {
            _ if self.has_other_range() && self.may_have_range_to_blame(status) => true,
            _ if self.may_have_codings_to_blame(status) => {
                headers.get(header::ACCEPT_ENCODING).is_some_and(|it| it != "gzip")
            }
            // It may be a page that asks for a login.
            200 => self.may_have_broken_signature(),
            400 | 401 | 403 => lacks_conditions && self.request.may_be_signed(),
            // Had the origin seen the client's `If-Range`, it might have sent the whole object.
            416 => headers.contains_key(header::IF_RANGE),
            _ => false,
        }
    }

    fn has_other_range(&self) -> bool {
        self.range != self.request.range || self.request.ranges.is_some()
    }
}

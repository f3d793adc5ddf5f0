//! Why a stale copy may be served.

use http::StatusCode;

use super::{Error, Reply, Rules};

/// A reason to serve a copy that is no longer fresh.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum StaleReason {
    /// The origin lets it be used while it is validated (RFC 5861, 3).
    Revalidating,
    /// The client accepts a stale reply, by `max-stale`.
    Accepted,
    /// The origin cannot be reached (RFC 9111, 4.2.4).
    Disconnected,
    /// The origin has answered 500, 502, 503 or 504 (RFC 5861, 4).
    ServerError,
    /// The node has no room for another fetch from the origin.
    Overloaded,
}

impl StaleReason {
    pub(crate) fn is_failure(self) -> bool {
        matches!(self, Self::Disconnected | Self::ServerError | Self::Overloaded)
    }

    /// The reason that a read gives by ending like this.
    pub(crate) fn of_result(result: &Result<Reply, Error>, rules: &Rules) -> Option<Self> {
        match result {
            Ok(reply) => Self::of_status(reply.status, rules),
            Err(
                Error::Unreachable(_) | Error::Origin(_) | Error::Timeout(_) | Error::CutOff(_),
            ) => Some(Self::Disconnected),
            Err(Error::Overloaded) => Some(Self::Overloaded),
            Err(_) => None,
        }
    }

    /// The reason that the origin gives by answering with `status`.
    pub(crate) fn of_status(status: StatusCode, rules: &Rules) -> Option<Self> {
        match status.as_u16() {
            // A parent site, or a proxy on the way, says that the link beyond it is down.
            502 | 504 if rules.serve_offline => Some(Self::Disconnected),
            500 | 502 | 503 | 504 => Some(Self::ServerError),
            _ => None,
        }
    }
}

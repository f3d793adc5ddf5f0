//! Why a request gets no reply from the cache or the origin, and how each protocol says so.

use cloudlet_core::ByteSize;
use http::StatusCode;
use tonic::Status;

use crate::{rights::Denial, routes::RouteError, wire};

/// The node refuses the request itself.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Rejection {
    #[error("a route's origin leads back to this site")]
    Loop,
    #[error("this is not a forward proxy")]
    Connect,
    #[error("the request's headers are larger than 64 KiB")]
    HeadersTooLarge,
    #[error("this route sets headers that the reply to a TRACE would give away")]
    Trace,
    #[error("the request has {0}")]
    BadHost(&'static str),
    #[error(transparent)]
    Route(#[from] RouteError),
    #[error(transparent)]
    Denied(#[from] Denial),
    #[error("this URL's route does not cache POST requests")]
    NoCachedPosts,
    #[error("the body is larger than the {0} that this URL's route caches")]
    InputTooLarge(ByteSize),
    #[error("cannot read the body: {0}")]
    BrokenBody(String),
    #[error("the only transfer coding that is understood is chunked")]
    TransferCoding,
    #[error("the body did not arrive in time")]
    SlowBody,
}

impl Rejection {
    pub(crate) fn http_status(&self) -> StatusCode {
        match self {
            Self::Loop => StatusCode::LOOP_DETECTED,
            Self::Connect | Self::Trace | Self::NoCachedPosts => StatusCode::METHOD_NOT_ALLOWED,
            Self::HeadersTooLarge => StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
            Self::Route(RouteError::NoRoute) => StatusCode::NOT_FOUND,
            Self::Route(RouteError::TooLong) => StatusCode::URI_TOO_LONG,
            Self::Route(RouteError::Malformed(_)) | Self::BadHost(_) | Self::BrokenBody(_) => {
                StatusCode::BAD_REQUEST
            }
            Self::Denied(denial) => denial.http_status(),
            Self::InputTooLarge(_) => StatusCode::PAYLOAD_TOO_LARGE,
            Self::TransferCoding => StatusCode::NOT_IMPLEMENTED,
            Self::SlowBody => StatusCode::REQUEST_TIMEOUT,
        }
    }
}

impl From<Rejection> for Status {
    fn from(rejection: Rejection) -> Self {
        match rejection {
            Rejection::Route(error) => error.into(),
            Rejection::Denied(denial) => denial.into(),
            Rejection::NoCachedPosts | Rejection::InputTooLarge(_) => {
                Self::failed_precondition(rejection.to_string())
            }
            _ => wire::invalid(rejection),
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error(transparent)]
    Rejected(#[from] Rejection),
    /// The request was accepted, but nothing came from upstream.
    #[error(transparent)]
    Upstream(#[from] cloudlet_core::Error),
}

//! Converts between the read path's types and their gRPC forms, for clients and peers alike.

use bytes::Bytes;
use cloudlet_core::{Error, Reply, Source};
use cloudlet_proto::{MAX_DATA, encode_headers, v1};
use tonic::{Code, Status};

use crate::routes::Refusal;

pub(crate) fn head(reply: &Reply) -> v1::Head {
    let source = match reply.source {
        Source::Local => v1::Source::Local,
        Source::Peer => v1::Source::Peer,
        _ => v1::Source::Origin,
    };
    let (status, headers) = (reply.status.as_u16().into(), encode_headers(&reply.headers));
    v1::Head { status, headers, source: source.into() }
}

/// Takes as much off the front of `bytes` as fits in one message.
pub(crate) fn take_data(bytes: &mut Bytes) -> Bytes {
    bytes.split_to(bytes.len().min(MAX_DATA))
}

pub(crate) fn status(error: Error) -> Status {
    let code = match error {
        Error::Timeout(_) => Code::DeadlineExceeded,
        Error::Peer(_) => Code::DataLoss,
        Error::Changed => Code::Aborted,
        Error::Overloaded => Code::ResourceExhausted,
        _ => Code::Unavailable,
    };
    Status::new(code, error.to_string())
}

/// The inverse of [`status`], for a status that a peer has sent.
pub(crate) fn error(status: &Status) -> Error {
    match status.code() {
        Code::Unavailable => Error::Origin(status.message().into()),
        Code::DeadlineExceeded => Error::Timeout(status.message().into()),
        Code::Aborted => Error::Changed,
        _ => Error::Peer(status.message().into()),
    }
}

pub(crate) fn invalid(cause: impl ToString) -> Status {
    Status::invalid_argument(cause.to_string())
}

impl From<Refusal> for Status {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::NoRoute => Self::failed_precondition(refusal.to_string()),
            Refusal::TooLong | Refusal::Malformed(_) => invalid(refusal),
        }
    }
}

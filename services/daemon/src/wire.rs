//! Converts between the read path's types and their gRPC forms, for clients and peers alike.

use std::{error::Error as _, time::Duration};

use bytes::Bytes;
use cloudlet_core::{Error, Reply, Request, Rules, Share, Source};
use cloudlet_proto::{MAX_DATA, encode_headers, peer, v1};
use tonic::{Code, Status};

use crate::routes::Refusal;

pub(crate) fn head(reply: &Reply) -> v1::Head {
    let source = match reply.source {
        Source::Local => v1::Source::Local,
        Source::Peer => v1::Source::Peer,
        Source::Stale => v1::Source::Stale,
        _ => v1::Source::Origin,
    };
    let (status, headers) = (reply.status.as_u16().into(), encode_headers(&reply.headers));
    v1::Head { status, headers, source: source.into() }
}

pub(crate) fn get_request(request: &Request) -> v1::GetRequest {
    v1::GetRequest { url: request.key().url().into(), headers: encode_headers(request.headers()) }
}

pub(crate) fn peer_rules(rules: Rules) -> peer::v1::Rules {
    let millis = |time: Duration| time.as_millis() as u64;
    peer::v1::Rules {
        mode: rules.mode.as_str().into(),
        ttl_millis: millis(rules.ttl),
        store_set_cookie: rules.store_set_cookie,
        max_ttl_millis: millis(rules.max_ttl),
        estimator: rules.estimator.as_str().into(),
        stale_risk: rules.stale_risk.get(),
        override_lifetime: rules.override_lifetime,
        stale_limit_millis: millis(rules.stale_limit),
        lease_millis: rules.lease.map(millis),
        restricted: rules.is_restricted,
    }
}

pub(crate) fn rules(sent: &peer::v1::Rules) -> Result<Rules, Status> {
    let mut rules = Rules::default();
    rules.mode = sent.mode.parse().map_err(invalid)?;
    rules.ttl = Duration::from_millis(sent.ttl_millis);
    rules.store_set_cookie = sent.store_set_cookie;
    rules.max_ttl = Duration::from_millis(sent.max_ttl_millis);
    rules.estimator = sent.estimator.parse().map_err(invalid)?;
    rules.stale_risk =
        Share::new(sent.stale_risk).ok_or_else(|| invalid("the risk is no share"))?;
    rules.override_lifetime = sent.override_lifetime;
    rules.stale_limit = Duration::from_millis(sent.stale_limit_millis);
    rules.is_restricted = sent.restricted;
    rules.lease = sent.lease_millis.map(Duration::from_millis);
    Ok(rules)
}

/// Takes as much off the front of `bytes` as fits in one message.
pub(crate) fn take_data(bytes: &mut Bytes) -> Bytes {
    bytes.split_to(bytes.len().min(MAX_DATA))
}

pub(crate) fn status(error: Error) -> Status {
    let code = match error {
        Error::Timeout(_) | Error::CutOff(_) => Code::DeadlineExceeded,
        Error::Peer(_) | Error::Corrupt => Code::DataLoss,
        Error::Changed => Code::Aborted,
        Error::Overloaded => Code::ResourceExhausted,
        _ => Code::Unavailable,
    };
    Status::new(code, error.to_string())
}

pub(crate) fn status_for_peer(error: Error) -> Status {
    match error {
        Error::Unreachable(cause) | Error::CutOff(cause) => Status::failed_precondition(&*cause),
        error => status(error),
    }
}

/// A status that a peer has sent has no source. One that stands for a broken connection does.
pub(crate) fn is_broken_connection(status: &Status) -> bool {
    status.source().is_some()
}

/// What a status from a peer means for the node that asked.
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

//! Converts between the read path's types and their gRPC forms, for clients and peers alike.

mod rules;
pub(crate) mod states;
mod waiting;

use std::error::Error as _;

use bytes::Bytes;
use cloudlet_core::{Error, Key, Reply, Request, Source};
use cloudlet_proto::{MAX_DATA, encode_headers, v1};
use tonic::{Code, Status};

pub(crate) use self::{
    rules::{call_about, decode_harmless, decode_rules},
    waiting::Waiting,
};

pub(crate) fn head(reply: &Reply) -> v1::Head {
    let source = match reply.source {
        Source::Local => v1::Source::Local,
        Source::Peer => v1::Source::Peer,
        Source::Stale => v1::Source::Stale,
        _ => v1::Source::Origin,
    };
    v1::Head {
        status: reply.status.as_u16().into(),
        headers: encode_headers(&reply.headers),
        source: source.into(),
    }
}

pub(crate) fn get_request(request: &Request) -> v1::GetRequest {
    v1::GetRequest {
        url: encode_key_and_target(request),
        headers: encode_headers(request.headers()),
    }
}

/// A key's URL for a peer, after its partition and a space if it is in one. A peer of version 0.1.0
/// would fetch that wrongly, and as it finds no route for such a text, it refuses.
pub(crate) fn encode_key(key: &Key) -> String {
    key.partition().into_iter().chain([key.url()]).collect::<Vec<_>>().join(" ")
}

/// The same for a peer that may fetch the object: with a third word if its target is another URL.
pub(crate) fn encode_key_and_target(request: &Request) -> String {
    let key = request.key();
    match request.target() == key.url() {
        true => encode_key(key),
        false => [key.partition().unwrap_or_default(), key.url(), request.target()].join(" "),
    }
}

pub(crate) fn decode_key_and_target(mut text: String) -> (Key, Option<String>) {
    let Some((end, _)) = text.match_indices(' ').nth(1) else { return (decode_key(text), None) };
    let target = text.split_off(end)[1..].into();
    (decode_key(text.trim_start().into()), Some(target))
}

pub(crate) fn decode_key(text: String) -> Key {
    match text.split_once(' ') {
        Some((partition, url)) => Key::new(url).in_partition(partition),
        None => Key::new(text),
    }
}

/// Takes as much off the front of `bytes` as fits in one message.
pub(crate) fn take_data(bytes: &mut Bytes) -> Bytes {
    bytes.split_to(bytes.len().min(MAX_DATA))
}

pub(crate) fn status(error: Error) -> Status {
    let code = match error {
        Error::Timeout(_) | Error::CutOff(_) => Code::DeadlineExceeded,
        Error::Peer(_) | Error::Corrupt | Error::Damaged(_) => Code::DataLoss,
        Error::Changed => Code::Aborted,
        Error::Overloaded | Error::Reclaimed => Code::ResourceExhausted,
        _ => Code::Unavailable,
    };
    Status::new(code, error.to_string())
}

pub(crate) fn status_for_peer(error: Error) -> Status {
    match error {
        Error::Unreachable(cause) | Error::CutOff(cause) => Status::failed_precondition(&*cause),
        // Unlike after a lost peer, what has come so far is not to be built on.
        Error::Damaged(cause) => Status::out_of_range(&*cause),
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
        Code::OutOfRange => Error::Damaged(status.message().into()),
        _ => Error::Peer(status.message().into()),
    }
}

pub(crate) fn invalid(cause: impl ToString) -> Status {
    Status::invalid_argument(cause.to_string())
}

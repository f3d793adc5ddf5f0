//! What goes into the read path, and what comes out.

use std::{fmt, time::Duration};

use bytes::Bytes;
use futures_util::{StreamExt, stream, stream::BoxStream};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};

use crate::{
    ByteRange, Error, Key, Rules,
    consistency::Directives,
    dissemination::Claim,
    replacement::{Asker, Rank, Slot},
};

const CLOUDLET_SOURCE: HeaderName = HeaderName::from_static("cloudlet-source");

/// A GET or HEAD that a route has mapped to its origin.
#[derive(Clone, Debug)]
pub struct Request {
    pub(crate) key: Key,
    pub(crate) headers: HeaderMap,
    pub(crate) rules: Rules,
    pub(crate) directives: Directives,
    pub(crate) range: Option<ByteRange>,
    pub(crate) authorized: bool,
    pub(crate) head_only: bool,
    /// Whose demand this is. A probe, or a request to keep an object, is nobody's.
    pub(crate) asker: Option<Asker>,
    pub(crate) claim: Claim,
}

impl Request {
    /// A GET with end-to-end `headers`, under its route's `rules`.
    pub fn get(key: Key, headers: HeaderMap, rules: Rules) -> Self {
        Self {
            directives: Directives::of_request(&headers),
            range: headers.get(header::RANGE).and_then(ByteRange::parse),
            authorized: headers.contains_key(header::AUTHORIZATION),
            head_only: false,
            asker: Some(Asker::Client),
            claim: Claim::Earned,
            key,
            headers,
            rules,
        }
    }

    /// A HEAD with end-to-end `headers`, under its route's `rules`.
    pub fn head(key: Key, headers: HeaderMap, rules: Rules) -> Self {
        Self { head_only: true, range: None, ..Self::get(key, headers, rules) }
    }

    /// What is asked for.
    pub fn key(&self) -> &Key {
        &self.key
    }

    /// The end-to-end headers.
    pub fn headers(&self) -> &HeaderMap {
        &self.headers
    }

    /// The rules of the route that the client came by.
    pub fn rules(&self) -> Rules {
        self.rules
    }

    /// Whether it has a condition that only the origin may evaluate (RFC 9111, 4.3.2).
    pub(crate) fn has_origin_condition(&self) -> bool {
        [header::IF_MATCH, header::IF_UNMODIFIED_SINCE]
            .iter()
            .any(|name| self.headers.contains_key(name))
    }

    pub(crate) fn method(&self) -> Method {
        if self.head_only { Method::HEAD } else { Method::GET }
    }
}

/// Where a reply came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Source {
    /// This node had a fresh copy.
    Local,
    /// Another node had a fresh copy.
    Peer,
    /// The site asked the origin, for the object or to validate a copy.
    Origin,
}

impl Source {
    /// The value of the `Cloudlet-Source` header.
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::Local => "local",
            Self::Peer => "peer",
            Self::Origin => "origin",
        }
    }
}

/// What the node did when it had to ask the origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Forward {
    Bypassed,
    Unstorable,
    Fetched,
    Stored,
    Validated,
    Collapsed,
}

/// Body bytes as they arrive. An error means that the body is not whole.
pub type ByteStream = BoxStream<'static, Result<Bytes, Error>>;

/// The body of a reply.
pub enum Body {
    /// All of it, ready to send.
    Full(Bytes),
    /// Read piece by piece, no faster than it is consumed.
    Stream(ByteStream),
}

impl Body {
    /// The body as a stream, whichever form it has.
    pub fn into_stream(self) -> ByteStream {
        match self {
            Self::Full(bytes) => stream::iter([Ok(bytes)]).boxed(),
            Self::Stream(stream) => stream,
        }
    }
}

impl fmt::Debug for Body {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Full(bytes) => write!(f, "Full({} bytes)", bytes.len()),
            Self::Stream(_) => f.write_str("Stream"),
        }
    }
}

/// An HTTP reply, from the origin, from a peer or from the read path.
#[derive(Debug)]
#[non_exhaustive]
pub struct Reply {
    /// The HTTP status.
    pub status: StatusCode,
    /// The end-to-end headers.
    pub headers: HeaderMap,
    /// The body.
    pub body: Body,
    /// Where the reply came from.
    pub source: Source,
    /// The reply's age, if a node has worked it out. It is finer than the `Age` header.
    pub age: Option<Duration>,
    /// The rank of the copy that a node makes of this reply.
    pub rank: Rank,
    /// Where the object is stored on this node, if it is.
    pub(crate) slot: Option<Slot>,
    pub(crate) forward: Forward,
}

impl Reply {
    /// A reply that has just arrived from the origin.
    pub fn from_origin(status: StatusCode, headers: HeaderMap, body: Body) -> Self {
        let (source, forward) = (Source::Origin, Forward::Bypassed);
        Self { status, headers, body, source, age: None, rank: Rank::Primary, slot: None, forward }
    }

    /// Adds `Cache-Status` (RFC 9211) and `Cloudlet-Source`. The whole site counts as one cache.
    pub fn labelled(mut self) -> Self {
        let status = match (self.source, self.forward) {
            (Source::Local, _) => HeaderValue::from_static("cloudlet; hit"),
            (Source::Peer, _) => HeaderValue::from_static("cloudlet; hit; detail=peer"),
            (Source::Origin, forward) => HeaderValue::from_static(match forward {
                Forward::Bypassed => "cloudlet; fwd=bypass",
                Forward::Unstorable | Forward::Fetched => "cloudlet; fwd=miss",
                Forward::Stored => "cloudlet; fwd=miss; stored",
                Forward::Validated => "cloudlet; fwd=stale; fwd-status=304",
                Forward::Collapsed => "cloudlet; fwd=miss; collapsed",
            }),
        };
        self.headers.append(header::CACHE_STATUS, status);
        self.headers.insert(CLOUDLET_SOURCE, HeaderValue::from_static(self.source.as_str()));
        self
    }
}

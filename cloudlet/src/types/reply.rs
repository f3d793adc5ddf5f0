//! A reply, and the labels that say where it came from.

use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream, stream::BoxStream};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};

use crate::{
    Error,
    types::{History, Rank, Slot, StaleReason},
};

const CLOUDLET_SOURCE: HeaderName = HeaderName::from_static("cloudlet-source");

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
    /// The site had a copy that is no longer fresh.
    Stale,
}

impl Source {
    /// The value of the `Cloudlet-Source` header.
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::Local => "local",
            Self::Peer => "peer",
            Self::Origin => "origin",
            Self::Stale => "stale",
        }
    }
}

/// What the node did when it had no fresh copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Forward {
    /// The request went to the origin as it came, without a fill.
    Bypassed,
    /// A fill's reply was for this request alone.
    Unstorable,
    /// The reply could have been stored, and was not.
    Fetched,
    Stored,
    Validated,
    /// A stale copy gave way to another version.
    Replaced,
    /// The request waited for another's fill.
    Collapsed,
    /// The client wanted a stored copy or nothing.
    Withheld,
    /// A copy was used so many seconds past its lifetime.
    Stale(StaleReason, u32),
    /// The same, in place of this answer from the origin.
    Masked(StatusCode, u32),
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

    /// This body, whose bytes are added to `count` as they are read.
    pub(crate) fn counted_in(self, count: Arc<AtomicU64>) -> Self {
        let add = move |bytes: &Bytes| _ = count.fetch_add(bytes.len() as u64, Relaxed);
        match self {
            Self::Full(bytes) => {
                add(&bytes);
                Self::Full(bytes)
            }
            Self::Stream(stream) => Self::Stream(stream.inspect_ok(add).boxed()),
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
    /// From a peer: what the copy's age, headers and body do not tell, for the cache to read.
    pub provenance: Bytes,
    pub(crate) history: Option<History>,
    /// Where the object is stored on this node, if it is.
    pub(crate) slot: Option<Slot>,
    pub(crate) forward: Forward,
}

impl Reply {
    /// A reply that has just arrived from the origin.
    pub fn from_origin(status: StatusCode, headers: HeaderMap, body: Body) -> Self {
        Self {
            status,
            headers,
            body,
            source: Source::Origin,
            age: None,
            rank: Rank::Primary,
            provenance: Bytes::new(),
            history: None,
            slot: None,
            forward: Forward::Bypassed,
        }
    }

    /// The 504 for `only-if-cached`, when the site has no copy (RFC 9111, 5.2.1.7).
    pub(crate) fn not_cached() -> Self {
        let body = Body::Full(Bytes::new());
        let mut reply = Self::from_origin(StatusCode::GATEWAY_TIMEOUT, HeaderMap::new(), body);
        let own = HeaderValue::from_static("cloudlet; error=proxy_internal_response");
        reply.headers.insert("proxy-status", own);
        Self { source: Source::Local, forward: Forward::Withheld, ..reply }
    }

    /// Whether this is the node's own 504 for `only-if-cached`, and so no reply of the origin's.
    pub fn is_withheld(&self) -> bool {
        self.forward == Forward::Withheld
    }

    pub(crate) fn counted_in(self, count: Arc<AtomicU64>) -> Self {
        Self { body: self.body.counted_in(count), ..self }
    }

    /// 1 if the body starts with the object's first byte, 0 for another part, and `None` for no object.
    pub fn objects_begun(&self) -> Option<u64> {
        let range = self.headers.get(header::CONTENT_RANGE);
        let is_first = || range.is_some_and(|range| range.as_bytes().starts_with(b"bytes 0-"));
        match self.status {
            StatusCode::OK => Some(1),
            StatusCode::PARTIAL_CONTENT => Some(is_first().into()),
            _ => None,
        }
    }

    /// Adds `Cache-Status` (RFC 9211) and `Cloudlet-Source`. The whole site counts as one cache.
    pub fn labelled(mut self) -> Self {
        self.headers.append(header::CACHE_STATUS, self.cache_status());
        self.headers.insert(CLOUDLET_SOURCE, HeaderValue::from_static(self.source.as_str()));
        self
    }

    fn cache_status(&self) -> HeaderValue {
        let stale = |what: &str, overdue: u32| {
            let text = format!("cloudlet; {what}; ttl=-{}", overdue.max(1));
            text.try_into().expect("words and digits make a valid header")
        };
        HeaderValue::from_static(match (self.source, self.forward) {
            (_, Forward::Stale(reason, overdue)) => {
                let what = match reason {
                    StaleReason::Revalidating => "hit; detail=stale-while-revalidate",
                    StaleReason::Accepted => "hit; detail=max-stale",
                    StaleReason::Overloaded => "hit; detail=overloaded",
                    _ => "fwd=stale; detail=origin-unreachable",
                };
                return stale(what, overdue);
            }
            (_, Forward::Masked(status, overdue)) => {
                return stale(&format!("fwd=stale; fwd-status={}", status.as_u16()), overdue);
            }
            (_, Forward::Withheld) => "cloudlet; detail=only-if-cached",
            (Source::Local, _) => "cloudlet; hit",
            (Source::Peer, _) => "cloudlet; hit; detail=peer",
            (_, Forward::Bypassed) => "cloudlet; fwd=bypass",
            (_, Forward::Unstorable | Forward::Fetched) => "cloudlet; fwd=miss",
            (_, Forward::Stored) => "cloudlet; fwd=miss; stored",
            (_, Forward::Validated) => "cloudlet; fwd=stale; fwd-status=304",
            (_, Forward::Replaced) => "cloudlet; fwd=stale; stored",
            (_, Forward::Collapsed) => "cloudlet; fwd=miss; collapsed",
        })
    }
}

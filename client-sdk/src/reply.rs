//! A reply, and where it came from.

use std::fmt;

use bytes::{Bytes, BytesMut};
use futures_util::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use http::{HeaderMap, StatusCode};

use crate::Error;

/// Where a reply came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Source {
    /// The cloudlet had a fresh copy.
    Local,
    /// Another node of the cloudlet's site had a fresh copy.
    Peer,
    /// The cloudlet's site asked the origin.
    Origin,
    /// The cloudlet's site had a copy that is no longer fresh.
    Stale,
    /// The SDK fetched it from the cloud itself.
    Direct,
    /// The device cache had a fresh copy.
    Device,
    /// Nothing could be reached, and the device cache had a copy that may be out of date.
    Offline,
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Local => "local",
            Self::Peer => "peer",
            Self::Origin => "origin",
            Self::Stale => "stale",
            Self::Direct => "direct",
            Self::Device => "device",
            Self::Offline => "offline",
        })
    }
}

/// An HTTP reply whose body is still to be read. Dropping it cancels the transfer.
pub struct Reply {
    pub(crate) status: StatusCode,
    pub(crate) headers: HeaderMap,
    pub(crate) source: Source,
    pub(crate) why_direct: Option<String>,
    pub(crate) body: BoxStream<'static, Result<Bytes, Error>>,
}

impl Reply {
    pub(crate) fn whole(
        status: StatusCode,
        headers: HeaderMap,
        source: Source,
        body: Bytes,
    ) -> Self {
        let body = stream::iter((!body.is_empty()).then_some(Ok(body))).boxed();
        Self { status, headers, source, why_direct: None, body }
    }

    /// The HTTP status. A redirect is returned as it is, and not followed.
    pub fn status(&self) -> StatusCode {
        self.status
    }

    /// The HTTP headers.
    pub fn headers(&self) -> &HeaderMap {
        &self.headers
    }

    /// Where the reply came from.
    pub fn source(&self) -> Source {
        self.source
    }

    /// Why no cloudlet served a get or a computation that came from the cloud. For people to read.
    pub fn why_direct(&self) -> Option<&str> {
        self.why_direct.as_deref()
    }

    /// The next piece of the body, or `None` once all of it has been read.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>, Error> {
        self.body.try_next().await
    }

    /// Reads the rest of the body into memory.
    pub async fn bytes(self) -> Result<Bytes, Error> {
        self.body.try_collect().await.map(BytesMut::freeze)
    }

    /// The same reply, with all of its body in memory.
    pub(crate) async fn buffered(mut self) -> Result<Self, Error> {
        let status = self.status;
        let headers = std::mem::take(&mut self.headers);
        let source = self.source;
        Ok(Self {
            why_direct: self.why_direct.take(),
            ..Self::whole(status, headers, source, self.bytes().await?)
        })
    }
}

impl fmt::Debug for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut reply = f.debug_struct("Reply");
        reply.field("status", &self.status).field("source", &self.source).finish_non_exhaustive()
    }
}

//! A request to an origin, and what follows from it for the way that it is sent.

use std::{borrow::Cow, net::IpAddr, sync::Arc, time::Duration};

use bytes::Bytes;
use cloudlet_core::{Awaited, ByteRange, InterimSender, Purpose, strip_hop_by_hop};
use cloudlet_http::{MAX_LENGTH, methods};
use http::{Extensions, HeaderMap, Method, Request, Uri, header};
use http_body_util::{BodyExt, Full};
use tokio::sync::Semaphore;

use super::{
    client::{Channel, OwnConnections, Versions, signs_in},
    schedule::{Kind, Transfer, Urgency},
    upload::{Leave, RequestBody, Upload},
};

#[derive(Clone)]
pub(crate) struct OriginRequest<'a> {
    pub(crate) purpose: Purpose,
    /// Whether a client waits for it now, which may be other than its purpose says.
    pub(crate) awaited: Awaited,
    /// Whose share of the node's limits it takes.
    pub(crate) client: Option<IpAddr>,
    pub(crate) method: Method,
    pub(crate) url: Cow<'a, str>,
    pub(crate) headers: HeaderMap,
    pub(crate) payload: Payload,
    /// A parent site may compress the reply.
    pub(crate) takes_zstd: bool,
    /// Where 1xx replies go.
    pub(crate) interims: Option<InterimSender>,
    /// What hyper has noted of the client's request, which is how it spelt its headers.
    pub(crate) extensions: Extensions,
    /// How long the origin may stay silent, if not as long as the node lets any.
    pub(crate) timeout: Option<Duration>,
    /// Set if the client has signed in on connections of its own.
    pub(crate) connections: Option<Arc<OwnConnections>>,
}

/// The body of a request.
#[derive(Clone)]
pub(crate) enum Payload {
    /// The request changes nothing, and its body, if it has one, is in memory.
    Repeatable(Option<Bytes>),
    /// A client's request is passed through as it arrives.
    PassThrough(Upload),
}

impl<'a> OriginRequest<'a> {
    /// A plain GET of the node's own.
    pub(crate) fn get(url: &'a str, purpose: Purpose) -> Self {
        Self {
            purpose,
            awaited: purpose.into(),
            client: None,
            method: Method::GET,
            url: url.into(),
            headers: HeaderMap::new(),
            payload: Payload::Repeatable(None),
            takes_zstd: false,
            interims: None,
            extensions: Extensions::new(),
            timeout: None,
            connections: None,
        }
    }

    pub(super) fn into_owned(self) -> OriginRequest<'static> {
        OriginRequest {
            url: self.url.into_owned().into(),
            purpose: self.purpose,
            awaited: self.awaited,
            client: self.client,
            method: self.method,
            headers: self.headers,
            payload: self.payload,
            takes_zstd: self.takes_zstd,
            interims: self.interims,
            extensions: self.extensions,
            timeout: self.timeout,
            connections: self.connections,
        }
    }

    /// Whether it does no harm if the origin acts on it twice (RFC 9110, 9.2.2).
    pub(super) fn is_idempotent(&self) -> bool {
        methods::is_idempotent(&self.method) || matches!(self.payload, Payload::Repeatable(_))
    }

    /// HTTP/2 has no upgrade and signs no connection in. And in that version hyper does not tell of
    /// a `100 Continue`, and takes the host from the URL.
    pub(super) fn versions(&self) -> Versions {
        let needs_http1 = [header::UPGRADE, header::EXPECT, header::HOST];
        match needs_http1.iter().any(|name| self.headers.contains_key(name))
            || signs_in(&self.headers)
            || self.connections.is_some()
        {
            true => Versions::Http1,
            false => Versions::Any,
        }
    }

    pub(super) fn channel(&self) -> Channel {
        match &self.connections {
            Some(own) => Channel::Own(own.clone()),
            None if signs_in(&self.headers) => Channel::SingleUse,
            None => Channel::Pool,
        }
    }

    /// What the scheduler is told of it. A range tells the size of the reply before that comes.
    pub(super) fn transfer(&self, uri: Uri) -> Transfer {
        let length = match self.headers.get(header::RANGE).and_then(ByteRange::parse) {
            Some(ByteRange::Between(first, last)) => Some((last - first).min(MAX_LENGTH) + 1),
            _ => None,
        };
        let is_validation = [header::IF_NONE_MATCH, header::IF_MODIFIED_SINCE]
            .iter()
            .any(|name| self.headers.contains_key(name));
        let kind = match self.purpose {
            Purpose::Background if self.method == Method::GET && !is_validation => Kind::Bulk,
            _ if self.headers.contains_key(header::RANGE) => Kind::Part,
            _ => Kind::Plain,
        };
        Transfer::new(uri, kind, Urgency::of(&self.headers), self.awaited.clone(), length)
    }

    /// The message for one attempt. An upload is kept within `budget`, for the next.
    pub(super) fn attempt(&self, uri: &Uri, budget: &Arc<Semaphore>) -> Request<RequestBody> {
        let mut request = Request::new(match &self.payload {
            Payload::PassThrough(upload) => upload.attempt(budget),
            Payload::Repeatable(body) => {
                Full::new(body.clone().unwrap_or_default()).map_err(|never| match never {}).boxed()
            }
        });
        *request.method_mut() = self.method.clone();
        *request.uri_mut() = uri.clone();
        *request.headers_mut() = self.headers.clone();
        *request.extensions_mut() = self.extensions.clone();
        if let Some(interims) = self.interims.clone() {
            let leave = self.payload.leave().cloned();
            hyper::ext::on_informational(&mut request, move |reply| {
                leave.iter().for_each(|leave| leave.hear(reply.status()));
                let mut headers = reply.headers().clone();
                strip_hop_by_hop(&mut headers);
                interims.send(reply.status(), headers);
            });
        }
        request
    }
}

impl Payload {
    pub(super) fn upload(&self) -> Option<&Upload> {
        match self {
            Self::Repeatable(_) => None,
            Self::PassThrough(upload) => Some(upload),
        }
    }

    pub(super) fn leave(&self) -> Option<&Leave> {
        self.upload()?.leave()
    }

    pub(super) fn can_start_over(&self) -> bool {
        self.upload().is_none_or(Upload::can_start_over)
    }
}

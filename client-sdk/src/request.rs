//! A request, from the app's first call until it is awaited.

use std::{fmt, time::Duration};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Uri};

use crate::{Client, Error, Reply};

/// A header whose name holds one of these is taken for a credential.
const SECRET_WORDS: [&str; 8] =
    ["auth", "cookie", "key", "passw", "secret", "session", "signature", "token"];

/// A request that is sent when it is awaited.
#[must_use = "a request does nothing until it is awaited"]
pub struct Request {
    client: Client,
    ask: Result<Ask, Error>,
    reach: Reach,
}

/// How far a request may go for its reply.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reach {
    /// The device cache alone. A copy that is no longer fresh will do, if its headers allow that.
    Device,
    /// The device cache and cloudlets, for an app that has a way of its own to the cloud. Only
    /// the rest of a body that breaks off is still fetched from there.
    Cloudlets,
    /// The device cache, cloudlets, and the cloud.
    #[default]
    Cloud,
}

/// A request that has been checked.
#[derive(Clone)]
pub(crate) struct Ask {
    pub(crate) kind: Kind,
    pub(crate) url: Uri,
    pub(crate) headers: HeaderMap,
    pub(crate) body: Bytes,
    /// What it has used of the deadline already.
    pub(crate) waited: Duration,
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) enum Kind {
    Get,
    /// A POST that changes nothing.
    Compute,
    /// One that must not be repeated.
    Once(Method),
}

impl Request {
    pub(crate) fn new(client: &Client, kind: Kind, url: &str, body: Bytes) -> Self {
        let ask = parse_url(url).map(|url| Ask {
            kind,
            url,
            headers: HeaderMap::new(),
            body,
            waited: Duration::ZERO,
        });
        Self { client: client.clone(), ask, reach: Reach::default() }
    }

    /// Adds a request header. An invalid one fails the request when it is awaited.
    pub fn header(self, name: impl AsRef<str>, value: impl AsRef<[u8]>) -> Self {
        let ask = self.ask.and_then(|mut ask| {
            let invalid = || Error::InvalidHeader(name.as_ref().into());
            let name = HeaderName::try_from(name.as_ref()).map_err(|_| invalid())?;
            let mut value = HeaderValue::from_bytes(value.as_ref()).map_err(|_| invalid())?;
            value.set_sensitive(SECRET_WORDS.iter().any(|word| name.as_str().contains(word)));
            ask.headers.try_append(name, value).map_err(|_| invalid())?;
            Ok(ask)
        });
        Self { ask, ..self }
    }

    /// Limits how far the request goes. With no reply from there, it fails with
    /// [`Error::NoCloudlet`].
    pub fn reach(self, reach: Reach) -> Self {
        Self { reach, ..self }
    }
}

impl IntoFuture for Request {
    type Output = Result<Reply, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            let ask = self.ask?;
            #[cfg(feature = "opentelemetry")]
            let (span, ask) = crate::trace::Span::start(ask);
            let reply = self.client.fetch(ask, self.reach).await;
            #[cfg(feature = "opentelemetry")]
            span.end(&reply);
            reply
        })
    }
}

impl fmt::Debug for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let url = self.ask.as_ref().map(|ask| &ask.url);
        f.debug_struct("Request").field("url", &url).finish_non_exhaustive()
    }
}

impl Ask {
    pub(crate) fn method(&self) -> Method {
        match &self.kind {
            Kind::Get => Method::GET,
            Kind::Compute => Method::POST,
            Kind::Once(method) => method.clone(),
        }
    }

    pub(crate) fn credentials(&self) -> impl Iterator<Item = (&HeaderName, &HeaderValue)> {
        self.headers.iter().filter(|(_, value)| value.is_sensitive())
    }

    /// Whether the request is not for others on the network to read.
    pub(crate) fn is_secret(&self) -> bool {
        self.url.scheme_str() == Some("https") || self.credentials().next().is_some()
    }
}

pub(crate) fn parse_url(url: &str) -> Result<Uri, Error> {
    let is_web = |uri: &Uri| {
        let (host, authority) =
            (uri.host().unwrap_or(""), uri.authority().map_or("", |a| a.as_str()));
        // A port that is no number would otherwise pass for the default one.
        let has_good_port = uri.port().is_some() || authority.trim_end_matches(':').ends_with(host);
        let is_server = !host.is_empty() && has_good_port && !authority.contains('@');
        matches!(uri.scheme_str(), Some("http" | "https")) && is_server
    };
    url.parse().ok().filter(is_web).ok_or_else(|| Error::InvalidUrl(url.into()))
}

//! A request whose URL and headers have been checked, as every layer sees it.

use std::time::{Duration, Instant};

use bytes::Bytes;
use cloudlet_http::{
    personal::{HarmlessHeaders, token_in},
    punctuation,
};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Uri};

use crate::Error;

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
pub(crate) struct Outgoing {
    pub(crate) kind: Kind,
    pub(crate) url: Uri,
    pub(crate) headers: HeaderMap,
    pub(crate) body: Bytes,
    pub(crate) harmless: HarmlessHeaders,
    /// The part of the deadline that it has already spent waiting for a report of purges.
    pub(crate) waited: Duration,
    /// When the app made it, which may be long before it is sent.
    pub(crate) made: Instant,
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) enum Kind {
    Get,
    /// A POST that changes nothing.
    Compute,
    /// Any other request, which must not be repeated.
    Once(Method),
}

impl Outgoing {
    pub(crate) fn new(kind: Kind, url: &str, body: Bytes) -> Result<Self, Error> {
        let url = parse_url(url)?;
        let harmless = HarmlessHeaders::default();
        Ok(Self {
            kind,
            url,
            headers: HeaderMap::new(),
            body,
            harmless,
            waited: Duration::ZERO,
            made: Instant::now(),
        })
    }

    /// Adds a header. One that may be a credential is kept out of logs and of HTTP/2's tables.
    pub(crate) fn with_header(mut self, name: &str, value: &[u8]) -> Result<Self, Error> {
        let invalid = || Error::InvalidHeader(name.into());
        let name = HeaderName::try_from(name).map_err(|_| invalid())?;
        let mut value = HeaderValue::from_bytes(value).map_err(|_| invalid())?;
        value.set_sensitive(!self.harmless.contains(&name));
        self.headers.try_append(name, value).map_err(|_| invalid())?;
        Ok(self)
    }

    pub(crate) fn method(&self) -> Method {
        match &self.kind {
            Kind::Get => Method::GET,
            Kind::Compute => Method::POST,
            Kind::Once(method) => method.clone(),
        }
    }

    /// Whether the request is not for others on the network to read.
    pub(crate) fn is_secret(&self) -> bool {
        self.url.scheme_str() == Some("https") || self.is_personal()
    }

    /// Whether it has a header or a query parameter that could name a user.
    pub(crate) fn is_personal(&self) -> bool {
        let target = self.url.path_and_query().map_or("", |target| target.as_str());
        self.harmless.others_in(&self.headers).next().is_some() || token_in(target).is_some()
    }
}

pub(crate) fn parse_url(url: &str) -> Result<Uri, Error> {
    let is_web = |uri: &Uri| {
        let host = uri.host().unwrap_or("");
        let authority = uri.authority().map_or("", |a| a.as_str());
        // A port that is no number would otherwise pass for the default one.
        let has_good_port = uri.port().is_some() || authority.trim_end_matches(':').ends_with(host);
        let is_server = !host.is_empty() && has_good_port && !authority.contains('@');
        matches!(uri.scheme_str(), Some("http" | "https")) && is_server
    };
    punctuation::escaped(url)
        .parse()
        .ok()
        .filter(is_web)
        .ok_or_else(|| Error::InvalidUrl(url.into()))
}

//! The client: which cloudlet to ask, and when to go to the cloud instead.

use std::{pin::Pin, sync::Arc, time::Duration};

use cloudlet_proto::{
    encode_headers,
    v1::{GetRequest, GetResponse},
};
use futures_util::{StreamExt, stream::FuturesUnordered};
use http::{HeaderMap, HeaderName, HeaderValue, Uri};
use tokio::time::{Instant, timeout};
use tonic::Streaming;

use crate::{
    Error, Reply,
    cloud::Cloud,
    cloudlet::{Cloudlet, receive},
};

/// Fetches URLs through cloudlets. Clones share their connections.
#[derive(Clone, Debug)]
pub struct Client(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    cloudlets: Vec<Cloudlet>,
    deadline: Duration,
    cloud: Cloud,
}

/// The settings of a [`Client`].
#[derive(Clone, Debug)]
#[must_use]
pub struct ClientBuilder {
    cloudlets: Vec<String>,
    deadline: Duration,
    cloud_timeout: Duration,
}

impl ClientBuilder {
    /// Adds a cloudlet by its gRPC address, `HOST:PORT`. They are tried in this order.
    ///
    /// The connection is not encrypted, and carries URLs, headers and bodies as they are.
    pub fn cloudlet(mut self, address: impl Into<String>) -> Self {
        self.cloudlets.push(address.into());
        self
    }

    /// How long the cloudlets have, together, to take a request on. The default is 250 ms.
    ///
    /// A cloudlet answers before it fetches, so a slow origin does not count against this.
    pub fn deadline(self, deadline: Duration) -> Self {
        Self { deadline, ..self }
    }

    /// How long the cloud may stay silent when it is asked directly. The default is 30 s.
    pub fn cloud_timeout(self, cloud_timeout: Duration) -> Self {
        Self { cloud_timeout, ..self }
    }

    /// Checks the addresses. Nothing is sent until the first request.
    pub fn build(self) -> Result<Client, Error> {
        let cloudlets = self
            .cloudlets
            .iter()
            .map(|address| Cloudlet::new(address))
            .collect::<Result<_, _>>()?;
        let cloud = Cloud::new(self.cloud_timeout);
        Ok(Client(Arc::new(Shared { cloudlets, deadline: self.deadline, cloud })))
    }
}

impl Client {
    /// Starts to describe a client.
    pub fn builder() -> ClientBuilder {
        let (deadline, cloud_timeout) = (Duration::from_millis(250), Duration::from_secs(30));
        ClientBuilder { cloudlets: Vec::new(), deadline, cloud_timeout }
    }

    /// Fetches `url` when the result is awaited.
    ///
    /// The request goes to the cloud directly if no cloudlet takes it on in time, none has a route
    /// for it, or the one that took it fails before the reply starts.
    pub fn get(&self, url: impl AsRef<str>) -> Get {
        let is_web = |uri: &Uri| {
            matches!(uri.scheme_str(), Some("http" | "https"))
                && uri.host().is_some_and(|host| !host.is_empty())
        };
        let uri = url.as_ref().parse().ok().filter(is_web);
        let request = uri.map(|uri| (uri, HeaderMap::new()));
        Get {
            client: self.clone(),
            request: request.ok_or_else(|| Error::InvalidUrl(url.as_ref().into())),
        }
    }

    pub(crate) fn cloudlets(&self) -> &[Cloudlet] {
        &self.0.cloudlets
    }

    async fn fetch(&self, url: Uri, headers: HeaderMap) -> Result<Reply, Error> {
        let request = GetRequest { url: url.to_string(), headers: encode_headers(&headers) };
        if let Some(call) = self.offer(&request).await
            && let Some(reply) = receive(call).await
        {
            return Ok(reply);
        }
        self.0.cloud.get(url, headers).await
    }

    /// Offers a request to one cloudlet after another, and returns the first call that is taken on.
    ///
    /// The next is asked as soon as one declines, or has had its share of the deadline. The slow
    /// one stays in the race.
    async fn offer(&self, request: &GetRequest) -> Option<Streaming<GetResponse>> {
        let ready: Vec<_> =
            self.0.cloudlets.iter().filter(|cloudlet| !cloudlet.is_resting()).collect();
        let (began, share) = (Instant::now(), self.0.deadline / ready.len().max(1) as u32);
        let mut race = FuturesUnordered::new();
        for asked in 0.. {
            if let Some(cloudlet) = ready.get(asked) {
                let left = self.0.deadline.saturating_sub(began.elapsed());
                race.push(async move { (asked, cloudlet.start(request.clone(), left).await) });
            }
            match timeout(share, race.next()).await {
                Ok(Some((winner, Some(call)))) => {
                    // One that was asked first and is still silent should not be waited for again.
                    if !race.is_empty() {
                        ready[..winner].iter().for_each(|overtaken| overtaken.rest());
                    }
                    return Some(call);
                }
                Ok(None) => break,
                Ok(Some((_, None))) | Err(_) => {}
            }
        }
        None
    }
}

/// A GET that is sent when it is awaited.
#[derive(Debug)]
#[must_use = "a request does nothing until it is awaited"]
pub struct Get {
    client: Client,
    request: Result<(Uri, HeaderMap), Error>,
}

impl Get {
    /// Adds a request header. An invalid one fails the request when it is awaited.
    pub fn header(self, name: impl AsRef<str>, value: impl AsRef<[u8]>) -> Self {
        let request = self.request.and_then(|(url, mut headers)| {
            let invalid = || Error::InvalidHeader(name.as_ref().into());
            let name = HeaderName::try_from(name.as_ref()).map_err(|_| invalid())?;
            let mut value = HeaderValue::from_bytes(value.as_ref()).map_err(|_| invalid())?;
            value
                .set_sensitive(name == http::header::AUTHORIZATION || name == http::header::COOKIE);
            headers.try_append(name, value).map_err(|_| invalid())?;
            Ok((url, headers))
        });
        Self { request, ..self }
    }
}

impl IntoFuture for Get {
    type Output = Result<Reply, Error>;
    type IntoFuture = Pin<Box<dyn Future<Output = Self::Output> + Send>>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            let (url, headers) = self.request?;
            self.client.fetch(url, headers).await
        })
    }
}

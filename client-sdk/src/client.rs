//! The client, and the order in which it asks: device, cloudlet, cloud.

use std::{fmt, sync::Arc};

use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use http::{HeaderValue, Method, Uri, header};

use crate::{
    ClientBuilder, CloudletStatus, Error, Reach, Reply, Request,
    changed::Changed,
    cloud::Cloud,
    device::Device,
    fleet::{self, Fleet},
    race::race,
    request::{Ask, Kind, parse_url},
    resume::resuming,
    token::TokenProvider,
};

/// How many requests of a batch are under way at a time.
const BATCH_AT_ONCE: usize = 32;

/// Fetches URLs through cloudlets. Clones share their connections and their device cache.
#[derive(Clone)]
pub struct Client(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub(crate) fleet: Fleet,
    pub(crate) cloud: Cloud,
    device: Option<Device>,
    tokens: Option<TokenProvider>,
    changed: Changed,
}

impl Client {
    pub(crate) fn new(
        fleet: Fleet,
        cloud: Cloud,
        device: Option<Device>,
        tokens: Option<TokenProvider>,
    ) -> Self {
        Self(Arc::new(Shared { fleet, cloud, device, tokens, changed: Changed::default() }))
    }

    /// Starts to describe a client.
    pub fn builder() -> ClientBuilder {
        ClientBuilder::new()
    }

    /// Fetches `url` when the result is awaited.
    ///
    /// The request goes to the cloud as well if the cloudlets are silent, and instead if they fail
    /// or have no route for it.
    pub fn get(&self, url: impl AsRef<str>) -> Request {
        Request::new(self, Kind::Get, url.as_ref(), Bytes::new())
    }

    /// Posts `input` to `url`, which must change nothing: like a GET, the request may be answered
    /// from a cache, or be sent twice.
    pub fn compute(&self, url: impl AsRef<str>, input: impl Into<Bytes>) -> Request {
        Request::new(self, Kind::Compute, url.as_ref(), input.into())
    }

    /// Sends any request straight to the cloud, at most once. If the method is not a safe one, the
    /// URL counts as [`changed`](Self::changed).
    pub fn send(&self, method: Method, url: impl AsRef<str>, body: impl Into<Bytes>) -> Request {
        Request::new(self, Kind::Once(method), url.as_ref(), body.into())
    }

    /// Sends `requests`, 32 at a time. Yields the position of each and its reply, with the body in
    /// memory, in the order in which they complete.
    pub fn batch<I: IntoIterator<Item = Request>>(
        &self,
        requests: I,
    ) -> impl Stream<Item = (usize, Result<Reply, Error>)> + Send + Unpin + use<I> {
        let whole = async |request: Request| request.await?.buffered().await;
        let numbered = |(index, request)| async move { (index, whole(request).await) };
        let all: Vec<_> = requests.into_iter().enumerate().map(numbered).collect();
        stream::iter(all).buffer_unordered(BATCH_AT_ONCE).boxed()
    }

    /// Says that the app has changed `url` at the cloud. The device's copy is dropped, and the
    /// next get has the site's copy validated.
    pub async fn changed(&self, url: impl AsRef<str>) -> Result<(), Error> {
        self.forget(&parse_url(url.as_ref())?).await;
        Ok(())
    }

    /// Says that the device has joined or left a network. Connections and what was known of
    /// cloudlets are dropped, and requests that wait for the cloud start again if that is safe.
    pub fn network_changed(&self) {
        self.0.fleet.start_over();
        self.0.cloud.start_over();
    }

    /// Sets the cloudlets that the platform's own discovery has found, each as `HOST:PORT`, in
    /// place of those from the last call. That needs a CA to [`trust`](ClientBuilder::trust).
    pub fn found(&self, addresses: impl IntoIterator<Item: AsRef<str>>) -> Result<(), Error> {
        let addresses = addresses.into_iter().map(|address| fleet::parse_address(address.as_ref()));
        self.0.fleet.set_found(addresses.collect::<Result<_, _>>()?)
    }

    /// Looks for cloudlets and measures them now. Requests do that by themselves, but do not wait
    /// for it.
    pub async fn discover(&self) -> Vec<CloudletStatus> {
        self.0.fleet.discover().await;
        self.cloudlets()
    }

    /// The cloudlets that are known, in the order in which they would be asked.
    pub fn cloudlets(&self) -> Vec<CloudletStatus> {
        self.0.fleet.statuses()
    }

    pub(crate) async fn fetch(&self, mut ask: Ask, reach: Reach) -> Result<Reply, Error> {
        if let Some(tokens) = &self.0.tokens {
            tokens.authorize(&mut ask).await?;
        }
        match (&ask.kind, &self.0.device) {
            (Kind::Once(method), _) if !method.is_safe() => {
                // Before too, since a request that is cancelled may still have its effect.
                let url = ask.url.clone();
                self.forget(&url).await;
                let reply = self.download(ask, reach).await;
                self.forget(&url).await;
                reply
            }
            (Kind::Get | Kind::Compute, Some(device)) => device.fetch(self, ask, reach).await,
            _ => self.download(ask, reach).await,
        }
    }

    /// Fetches from the network.
    pub(crate) async fn download(&self, mut ask: Ask, reach: Reach) -> Result<Reply, Error> {
        let change = self.0.changed.latest(&ask.url).filter(|_| ask.kind == Kind::Get);
        if change.is_some() {
            _ = ask.headers.try_append(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"));
        }
        let answer = race(&self.0, &ask, reach).await?;
        change.inspect(|change| self.0.changed.settle(change, &answer));
        Ok(resuming(self.0.clone(), ask, answer))
    }

    async fn forget(&self, url: &Uri) {
        self.0.changed.note(url);
        if let Some(device) = &self.0.device {
            device.forget(url).await;
        }
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("cloudlets", &self.cloudlets()).finish_non_exhaustive()
    }
}

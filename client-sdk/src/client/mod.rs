//! What an app holds and calls.

mod builder;

use std::{fmt, sync::Arc};

use bytes::Bytes;
use cloudlet_http::personal::HarmlessHeaders;
use futures_util::{Stream, StreamExt, stream};
use http::Method;

pub use self::builder::ClientBuilder;
use crate::{
    CloudletStatus, Error, Reply, Request,
    fleet::{self, Fleet},
    outgoing::{Kind, Outgoing, parse_url},
    pipeline::Pipeline,
    states::States,
};

/// How many requests of a batch are under way at a time.
const BATCH_AT_ONCE: usize = 32;

/// Fetches URLs through cloudlets. Clones share their connections and their device cache.
#[derive(Clone)]
pub struct Client {
    pipeline: Arc<Pipeline>,
    fleet: Arc<Fleet>,
    harmless: HarmlessHeaders,
}

impl Client {
    /// Starts to describe a client.
    pub fn builder() -> ClientBuilder {
        ClientBuilder::new()
    }

    /// Fetches `url` when the result is awaited.
    ///
    /// The request goes to the cloud as well if the cloudlets are silent, and instead if they fail
    /// or have no route for it.
    pub fn get(&self, url: impl AsRef<str>) -> Request {
        self.request(Kind::Get, url.as_ref(), Bytes::new())
    }

    /// Posts `input` to `url`, which must change nothing: like a GET, the request may be answered
    /// from a cache, or be sent twice.
    pub fn compute(&self, url: impl AsRef<str>, input: impl Into<Bytes>) -> Request {
        self.request(Kind::Compute, url.as_ref(), input.into())
    }

    /// Sends any request straight to the cloud, at most once. If the method is not a safe one, the
    /// URL counts as [`changed`](Self::changed).
    pub fn send(&self, method: Method, url: impl AsRef<str>, body: impl Into<Bytes>) -> Request {
        self.request(Kind::Once(method), url.as_ref(), body.into())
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
        self.pipeline.invalidate(&parse_url(url.as_ref())?).await;
        Ok(())
    }

    /// Whether a cloudlet is in reach whose site serves `url`, for an app that has a way of its own
    /// to the cloud. The cloudlet is not told the URL.
    pub async fn serves(&self, url: impl AsRef<str>) -> Result<bool, Error> {
        Ok(self.fleet.serves(&parse_url(url.as_ref())?).await)
    }

    /// Drops every copy in the device cache, in memory and on disk, as an app should at logout. The
    /// replies to requests that have been made already still arrive, but are not stored.
    ///
    /// It fails with [`Error::Storage`] if a file cannot be removed. The others are gone even so.
    pub async fn clear_cache(&self) -> Result<(), Error> {
        self.pipeline.clear_cache().await
    }

    /// Says that the device has joined or left a network. Connections and what was known of
    /// cloudlets are dropped, and requests that wait for the cloud start again if that is safe.
    pub fn network_changed(&self) {
        self.pipeline.network_changed();
    }

    /// Sets the cloudlets that the platform's own discovery has found, each as `HOST:PORT`, in
    /// place of those from the last call. That needs a CA to [`trust`](ClientBuilder::trust).
    pub fn found(&self, addresses: impl IntoIterator<Item: AsRef<str>>) -> Result<(), Error> {
        let addresses = addresses.into_iter().map(|address| fleet::parse_address(address.as_ref()));
        self.fleet.set_found(addresses.collect::<Result<_, _>>()?)
    }

    /// Looks for cloudlets and measures them now. Requests do that by themselves, but do not wait
    /// for it.
    pub async fn discover(&self) -> Vec<CloudletStatus> {
        self.fleet.discover().await;
        self.cloudlets()
    }

    /// The cloudlets that are known, in the order in which they would be asked.
    pub fn cloudlets(&self) -> Vec<CloudletStatus> {
        self.fleet.statuses()
    }

    /// The calls for VM states.
    pub fn states(&self) -> States {
        States::new(self.fleet.clone())
    }

    fn request(&self, kind: Kind, url: &str, body: Bytes) -> Request {
        let request = Outgoing::new(kind, url, body);
        let request =
            request.map(|request| Outgoing { harmless: self.harmless.clone(), ..request });
        Request::new(self.pipeline.clone(), request)
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("cloudlets", &self.cloudlets()).finish_non_exhaustive()
    }
}

//! The SDK for Kotlin and Swift, through UniFFI. It converts types and owns a runtime; all the
//! logic is in [`cloudlet_sdk`].

mod call;
mod error;
mod runtime;
mod types;

use std::{sync::Arc, time::Duration};

use cloudlet_sdk::{Client, ClientBuilder, DeviceCache};

pub use self::{
    call::Call,
    error::CloudletError,
    types::{
        CacheOptions, CloudletStatus, Head, Header, Options, Reach, Request, RequestKind, Response,
        Source,
    },
};

uniffi::setup_scaffolding!();

type Result<T> = std::result::Result<T, CloudletError>;

/// Fetches URLs through cloudlets, and from the cloud when none answers.
#[derive(uniffi::Object)]
pub struct CloudletClient(Client);

#[uniffi::export]
impl CloudletClient {
    /// Checks the options. Nothing is sent until the first request.
    #[uniffi::constructor]
    pub fn new(options: Options) -> Result<Self> {
        let client = options.cloudlets.into_iter().fold(Client::builder(), ClientBuilder::cloudlet);
        let client = options.ca_pem.into_iter().fold(client, ClientBuilder::trust);
        let client = options.cloudlet_name.into_iter().fold(client, ClientBuilder::cloudlet_name);
        let client = options.cloud_ca_pem.into_iter().fold(client, ClientBuilder::trust_for_cloud);
        let deadline = options.deadline_millis.map(Duration::from_millis);
        let client = deadline.into_iter().fold(client, ClientBuilder::deadline);
        let cache = options.cache.map(|CacheOptions { memory_bytes, folder, disk_bytes }| {
            folder.into_iter().fold(DeviceCache::new(memory_bytes), |cache, folder| {
                cache.disk(folder, disk_bytes)
            })
        });
        let client = cache.into_iter().fold(client, ClientBuilder::device_cache);
        let client = client.members(options.members).allow_plaintext(options.allow_plaintext);
        Ok(Self(client.cloud_timeout(Duration::from_millis(options.cloud_timeout_millis)).build()?))
    }

    /// Prepares a request, which is sent when its head is asked for.
    pub fn call(&self, request: Request) -> Result<Arc<Call>> {
        let first = match request.kind {
            RequestKind::Get => self.0.get(&request.url),
            RequestKind::Compute { input } => self.0.compute(&request.url, input),
            RequestKind::Send { method, body } => {
                let invalid =
                    || CloudletError::InvalidRequest(format!("invalid method {method:?}"));
                self.0.send(method.parse().map_err(|_| invalid())?, &request.url, body)
            }
        };
        let all = request.headers.into_iter().fold(first, |all, h| all.header(h.name, h.value));
        Ok(Call::new(all.reach(request.reach.into())).into())
    }

    /// Fetches a whole reply. In Swift, only a `Call` can be cancelled.
    pub async fn fetch(&self, request: Request) -> Result<Response> {
        let call = self.call(request)?;
        Ok(Response { head: call.head().await?, body: call.read_all().await? })
    }

    /// Says that the app has changed `url` at the cloud, so that the next get validates it.
    pub async fn changed(&self, url: String) -> Result<()> {
        let client = self.0.clone();
        runtime::run(async move { Ok(client.changed(url).await?) }).await
    }

    /// Whether a cloudlet is in reach whose site serves `url`.
    pub async fn serves(&self, url: String) -> Result<bool> {
        let client = self.0.clone();
        runtime::run(async move { Ok(client.serves(url).await?) }).await
    }

    /// Drops every copy in the device cache, as an app should at logout. The replies to calls that
    /// exist already are not stored.
    pub async fn clear_cache(&self) -> Result<()> {
        let client = self.0.clone();
        runtime::run(async move { Ok(client.clear_cache().await?) }).await
    }

    /// Says that the device has joined or left a network.
    pub fn network_changed(&self) -> Result<()> {
        let _within = runtime::get()?.enter();
        self.0.network_changed();
        Ok(())
    }

    /// Sets the cloudlets that the platform's discovery has found, each as `HOST:PORT`.
    pub fn found(&self, addresses: Vec<String>) -> Result<()> {
        let _within = runtime::get()?.enter();
        Ok(self.0.found(addresses)?)
    }

    /// Looks for cloudlets and measures them now.
    pub async fn discover(&self) -> Result<Vec<CloudletStatus>> {
        let client = self.0.clone();
        runtime::run(
            async move { Ok(client.discover().await.into_iter().map(Into::into).collect()) },
        )
        .await
    }

    /// The cloudlets that are known, in the order in which they would be asked.
    pub fn cloudlets(&self) -> Result<Vec<CloudletStatus>> {
        Ok(self.0.cloudlets().into_iter().map(Into::into).collect())
    }
}

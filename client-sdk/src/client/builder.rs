//! The settings of a client.

use std::{sync::Arc, time::Duration};

use super::Client;
use crate::{
    DeviceCache, Error,
    cloud::Cloud,
    device::Device,
    download::Downloader,
    fleet::{self, Fleet, Settings},
    pipeline::Pipeline,
    tls,
    token::TokenProvider,
};

/// A connection that is unused for this long is closed, before the other end's keep-alive pings
/// would wake the radio.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

/// The settings of a [`Client`].
#[derive(Clone, Debug)]
#[must_use]
pub struct ClientBuilder {
    cloudlets: Vec<String>,
    members: bool,
    mdns: bool,
    ca: Vec<Vec<u8>>,
    cloudlet_name: Option<String>,
    allow_plaintext: bool,
    cloud_ca: Vec<Vec<u8>>,
    deadline: Option<Duration>,
    cloud_timeout: Duration,
    device_cache: Option<DeviceCache>,
    tokens: Option<TokenProvider>,
    harmless: Vec<String>,
}

impl ClientBuilder {
    pub(super) fn new() -> Self {
        Self {
            cloudlets: Vec::new(),
            members: true,
            mdns: false,
            ca: Vec::new(),
            cloudlet_name: None,
            allow_plaintext: false,
            cloud_ca: Vec::new(),
            deadline: None,
            cloud_timeout: Duration::from_secs(30),
            device_cache: None,
            tokens: None,
            harmless: Vec::new(),
        }
    }

    /// Adds a cloudlet by its gRPC address, `HOST:PORT`. A DNS name adds one for each of its
    /// addresses. Of those that are about equally near, the first is used.
    pub fn cloudlet(mut self, address: impl Into<String>) -> Self {
        self.cloudlets.push(address.into());
        self
    }

    /// Whether the other nodes of a cloudlet's site are used too. By default they are.
    pub fn members(self, members: bool) -> Self {
        Self { members, ..self }
    }

    /// Looks for cloudlets by multicast DNS. That needs a CA to [`trust`](Self::trust).
    #[cfg(feature = "mdns")]
    pub fn mdns(self) -> Self {
        Self { mdns: true, ..self }
    }

    /// Speaks TLS to all cloudlets, and uses only those whose certificate chains to a CA in `pem`.
    ///
    /// Any name in the certificate will do, since discovery gives only addresses. So the CA must
    /// sign nothing but cloudlets, or else set a [`cloudlet_name`](Self::cloudlet_name).
    pub fn trust(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.ca.push(pem.into());
        self
    }

    /// A DNS name that every cloudlet's certificate must be valid for.
    pub fn cloudlet_name(self, name: impl Into<String>) -> Self {
        Self { cloudlet_name: Some(name.into()), ..self }
    }

    /// Lets https requests and personal ones go to a cloudlet off loopback without TLS, where anyone
    /// on the network can read and change them. Otherwise they go straight to the cloud.
    pub fn allow_plaintext(self, allow_plaintext: bool) -> Self {
        Self { allow_plaintext, ..self }
    }

    /// Trusts the CAs in `pem` for the cloud, beside the system's.
    pub fn trust_for_cloud(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.cloud_ca.push(pem.into());
        self
    }

    /// How long the cloudlets may be silent, together, before the cloud is asked as well. By
    /// default that adapts to each cloudlet's round trip, and is at most 250 ms.
    ///
    /// A cloudlet answers before it fetches, so a slow origin does not count against this.
    pub fn deadline(self, deadline: Duration) -> Self {
        Self { deadline: Some(deadline), ..self }
    }

    /// How long the cloud may stay silent, before or within a reply. The default is 30 s.
    pub fn cloud_timeout(self, cloud_timeout: Duration) -> Self {
        Self { cloud_timeout, ..self }
    }

    /// Keeps replies on the device.
    pub fn device_cache(self, cache: DeviceCache) -> Self {
        Self { device_cache: Some(cache), ..self }
    }

    /// Has `provide` asked for a bearer token for each URL, unless the request has an
    /// `Authorization` header. It should keep a token until that nears its expiry, and give `None`
    /// for hosts that must not see it.
    pub fn token_provider<F: Future<Output = Option<String>> + Send + 'static>(
        self,
        provide: impl Fn(String) -> F + Send + Sync + 'static,
    ) -> Self {
        Self { tokens: Some(TokenProvider::new(provide)), ..self }
    }

    /// Declares that a request header names no user, as one with the app's version may. In `glob`,
    /// `*` stands for any text.
    ///
    /// Any other header that is not a usual one makes a request personal. The device cache then
    /// gives the reply only to requests with the same value, unless it says `public`.
    pub fn harmless_header(mut self, glob: impl Into<String>) -> Self {
        self.harmless.push(glob.into());
        self
    }

    /// Checks the settings, and locks the device cache's folder. Nothing is sent until the first
    /// request.
    pub fn build(self) -> Result<Client, Error> {
        let seeds = self.cloudlets.iter().map(|address| fleet::parse_address(address));
        let seeds = seeds.collect::<Result<_, _>>()?;
        let parse = |glob: String| glob.parse().map_err(|_| Error::InvalidHeader(glob));
        let harmless = self.harmless.into_iter().map(parse).collect::<Result<_, _>>()?;
        let tls = match self.ca.is_empty() {
            true if self.mdns || self.cloudlet_name.is_some() => return Err(Error::NoCa),
            true => None,
            false => Some(tls::ForCloudlets::new(tls::roots(&self.ca)?, self.cloudlet_name)?),
        };
        // Far enough to mean never, and near enough to add to any instant.
        let bounded = |time: Duration| time.min(Duration::from_secs(u32::MAX.into()));
        let settings = Settings {
            seeds,
            members: self.members,
            mdns: self.mdns,
            tls,
            allow_plaintext: self.allow_plaintext,
            fixed_deadline: self.deadline.map(bounded),
            idle_timeout: IDLE_TIMEOUT,
            origin_timeout: bounded(self.cloud_timeout),
        };
        let cloud = Cloud::new(tls::roots(&self.cloud_ca)?, settings.origin_timeout, IDLE_TIMEOUT);
        let fleet = Arc::new(Fleet::new(settings));
        let device =
            self.device_cache.map(|cache| Device::open(cache, fleet.clone())).transpose()?;
        let downloader = Downloader::new(fleet.clone(), cloud);
        let pipeline = Arc::new(Pipeline::new(self.tokens, device, downloader));
        Ok(Client { pipeline, fleet, harmless })
    }
}

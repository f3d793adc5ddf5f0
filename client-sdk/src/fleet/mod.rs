//! The cloudlets that a client knows, and which of them to ask.
//!
//! Nothing here runs on a timer. Requests set off the [`discovery`] and the probes that are due, so
//! that an idle client is silent.

mod cloudlet;
mod connection;
mod discovery;
mod finder;
mod known;
#[cfg(feature = "mdns")]
mod mdns;
mod origins;
mod served;
mod settings;
mod stub;

use std::{net::SocketAddr, sync::Arc, time::Duration};

use http::Uri;
use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::sync::{CancellationToken, DropGuard};
use tonic::transport::Channel;

pub use self::cloudlet::CloudletStatus;
pub(crate) use self::{
    cloudlet::Cloudlet,
    settings::{Settings, parse_address},
    stub::{Failure, Stub},
};
use self::{
    discovery::Discovery,
    known::{KnownCloudlets, MAX_KNOWN},
    origins::UnreachableOrigins,
};
use crate::{Error, error::silent};

/// The most cloudlets that one request asks, of those that are well and of those that are down.
const MAX_ASKED: usize = 3;

pub(crate) struct Fleet {
    settings: Arc<Settings>,
    /// What the platform's own discovery has found.
    found: Mutex<Vec<String>>,
    last_request: Mutex<Option<Instant>>,
    /// Replaced whole when the network changes. Dropping the guard ends the tasks of the old one.
    network: Mutex<(Arc<Network>, DropGuard)>,
}

/// What is known on the present network.
struct Network {
    known: Arc<KnownCloudlets>,
    discovery: Discovery,
    unreachable: UnreachableOrigins,
}

/// The cloudlets for one request, best first.
pub(crate) struct Choice {
    pub(crate) well: Vec<Arc<Cloudlet>>,
    pub(crate) down: Vec<Arc<Cloudlet>>,
    /// Why none is well, if that is so.
    pub(crate) why_not: &'static str,
}

impl Fleet {
    pub(crate) fn new(settings: Settings) -> Self {
        let settings = Arc::new(settings);
        Self {
            network: Mutex::new(Network::new(&settings)),
            settings,
            found: Mutex::default(),
            last_request: Mutex::default(),
        }
    }

    /// The longest that silent cloudlets may delay a request, together.
    pub(crate) fn deadline(&self) -> Duration {
        self.settings.deadline()
    }

    pub(crate) async fn choose(&self, is_secret: bool) -> Choice {
        *self.last_request.lock() = Some(Instant::now());
        let network = self.network();
        network.discovery.search_if_due(|| self.found.lock().clone());
        if network.known.is_empty() {
            network.discovery.names_resolved(self.settings.deadline()).await;
        }
        let mut choice =
            Choice { well: Vec::new(), down: Vec::new(), why_not: "no cloudlet is known" };
        for cloudlet in network.known.ranked() {
            if is_secret && !self.settings.may_send_secrets(cloudlet.address) {
                choice.why_not = "https requests and credentials need a cloudlet with TLS, unless plaintext is allowed";
            } else if cloudlet.is_down() {
                cloudlet.probe_if_due();
                choice.why_not = "no cloudlet answers";
                choice.down.push(cloudlet);
            } else {
                choice.well.push(cloudlet);
            }
        }
        choice.well.truncate(MAX_ASKED);
        choice.down.truncate(MAX_ASKED);
        choice
    }

    /// Whether a cloudlet that answers would be asked for `url`. Two may be silent within the deadline.
    pub(crate) async fn serves(&self, url: &Uri) -> bool {
        let well = self.choose(url.scheme_str() == Some("https")).await.well;
        for cloudlet in well.iter().take(2) {
            let stub = Stub::new(cloudlet);
            let max_silence = cloudlet.max_silence(well.len() > 1);
            let answer = self.unless_silent(&stub, max_silence, stub.may_serve(url)).await;
            if let Some(Ok(answer)) = answer {
                return answer;
            }
        }
        false
    }

    /// The result of a `call` that is not worth hedging. `None` if the cloudlet is silent for
    /// `max_silence`, and so is now taken for down.
    pub(crate) async fn unless_silent<T>(
        &self,
        stub: &Stub,
        max_silence: Duration,
        call: impl Future<Output = T>,
    ) -> Option<T> {
        tokio::select! {
            biased;
            result = call => Some(result),
            () = stub.silence(Some(Instant::now()), max_silence) => {
                self.mark_down(stub, max_silence);
                None
            }
        }
    }

    /// Takes a silent cloudlet for down. The fault may be the device's own link, so
    /// the others are probed at once, and not found out one request at a time.
    pub(crate) fn mark_down(&self, stub: &Stub, after: Duration) {
        if stub.mark_down(silent(after)) {
            let others = self.network().known.ranked().into_iter().filter(|other| !other.is_down());
            others.for_each(|other| other.probe());
        }
    }

    /// How long a cloudlet that is well may take to start a reply, before the cloud is asked too.
    /// If the site has lately failed to reach the origin, that is only enough to send a stored copy.
    pub(crate) fn time_for_origin(&self, url: &Uri) -> Duration {
        let is_unreachable = self.network().unreachable.contains(url);
        if is_unreachable { self.settings.deadline() } else { self.settings.origin_timeout }
    }

    pub(crate) fn note_unreachable_origin(&self, url: &Uri) {
        self.network().unreachable.insert(url);
    }

    /// Takes the origin for unreachable if the site has `waited` the full timeout for it in vain.
    pub(crate) fn note_slow_origin(&self, url: &Uri, waited: Duration) {
        if waited == self.settings.origin_timeout {
            self.note_unreachable_origin(url);
        }
    }

    /// A connection of its own to the first cloudlet that answers, for a transfer that is long and
    /// must not hold up gets. The last cloudlet is waited for, since nothing is better. Those that
    /// have been `tried` are passed over, and the one that answers is added to them.
    pub(crate) async fn connect(
        &self,
        is_secret: bool,
        tried: &mut Vec<SocketAddr>,
    ) -> Result<Channel, Failure> {
        let network = self.network();
        let mut failure = Failure::Unavailable("the client has no cloudlet".into());
        if network.known.is_empty() {
            let found = self.found.lock().clone();
            let unresolved = network.discovery.resolve_now(found).await;
            failure = unresolved.map_or(failure, Failure::Unavailable);
        }
        let mut cloudlets = network.known.ranked();
        cloudlets.retain(|cloudlet| !tried.contains(&cloudlet.address));
        for (cloudlet, others) in cloudlets.iter().zip((0..cloudlets.len()).rev()) {
            let address = cloudlet.address;
            if is_secret && !self.settings.may_send_secrets(address) {
                failure = Failure::Refused(format!("a token is not sent to {address} without TLS"));
                continue;
            }
            match cloudlet.connect_for_bulk(others > 0).await {
                Ok(channel) => {
                    tried.push(address);
                    return Ok(channel);
                }
                Err(why) => {
                    failure =
                        Failure::Unavailable(format!("cannot reach the node at {address}: {why}"))
                }
            }
        }
        Err(failure)
    }

    /// Forgets all that was learnt on the network that the device has left.
    pub(crate) fn start_over(&self) {
        *self.network.lock() = Network::new(&self.settings);
        self.search_soon();
    }

    pub(crate) fn set_found(&self, mut addresses: Vec<String>) -> Result<(), Error> {
        self.settings.tls.as_ref().ok_or(Error::NoCa)?;
        addresses.truncate(MAX_KNOWN);
        *self.found.lock() = addresses;
        self.search_soon();
        Ok(())
    }

    pub(crate) async fn discover(&self) {
        loop {
            let found = self.found.lock().clone();
            if self.network().discovery.search_now(found).await {
                break;
            }
        }
    }

    pub(crate) fn statuses(&self) -> Vec<CloudletStatus> {
        self.network().known.ranked().iter().map(|cloudlet| cloudlet.status()).collect()
    }

    /// Starts a search. An idle client, or one outside a runtime, leaves it to the next request.
    fn search_soon(&self) {
        let network = self.network();
        network.discovery.make_due();
        let is_in_use =
            self.last_request.lock().is_some_and(|at| at.elapsed() < self.settings.idle_timeout);
        if is_in_use && tokio::runtime::Handle::try_current().is_ok() {
            network.discovery.search_if_due(|| self.found.lock().clone());
        }
    }

    fn network(&self) -> Arc<Network> {
        self.network.lock().0.clone()
    }
}

impl Network {
    fn new(settings: &Arc<Settings>) -> (Arc<Self>, DropGuard) {
        let left = CancellationToken::new();
        let known = Arc::new(KnownCloudlets::new(settings.clone(), left.clone()));
        let discovery = Discovery::new(settings.clone(), known.clone(), left.clone());
        let network = Self { known, discovery, unreachable: UnreachableOrigins::default() };
        (Arc::new(network), left.drop_guard())
    }
}

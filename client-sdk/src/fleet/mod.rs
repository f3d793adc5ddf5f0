//! The cloudlets that a client knows, and which of them to ask.
//!
//! Nothing here runs on a timer. Requests set off the [`survey`] and the probes that are due, so
//! that an idle client is silent.

mod calls;
mod cloudlet;
mod connection;
#[cfg(feature = "mdns")]
mod mdns;
mod survey;

use std::{collections::VecDeque, net::SocketAddr, sync::Arc, time::Duration};

use http::{Uri, uri::Authority};
use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::sync::{CancellationToken, DropGuard};
use tonic::transport::Channel;

pub use self::cloudlet::CloudletStatus;
use self::survey::Survey;
pub(crate) use self::{
    calls::Miss,
    cloudlet::{Cloudlet, Line},
};
use crate::{Error, cloud::silent, tls};

/// A connection that is unused for this long is closed, before the other end's keep-alive pings
/// would wake the radio.
pub(crate) const IDLE: Duration = Duration::from_secs(30);

/// The longest that silent cloudlets delay a request, unless the app sets another deadline.
const LIMIT: Duration = Duration::from_millis(250);

/// The most cloudlets that one request asks, of those that are well and of those that are down.
const MAX_ASKED: usize = 3;

/// A cloudlet gives way only to one that is nearer by a third and by this, so that noise does not
/// move a client from node to node.
const NEARER_BY: Duration = Duration::from_millis(5);

/// For how long, and for how many origins, it is remembered that the site could not reach one.
const CUT_OFF: (Duration, usize) = (Duration::from_secs(60), 16);

/// What the app has set.
pub(crate) struct Policy {
    pub(crate) seeds: Vec<String>,
    pub(crate) members: bool,
    pub(crate) mdns: bool,
    pub(crate) tls: Option<tls::ForCloudlets>,
    pub(crate) allow_plaintext: bool,
    pub(crate) deadline: Option<Duration>,
    pub(crate) origin_timeout: Duration,
}

impl Policy {
    pub(crate) fn limit(&self) -> Duration {
        self.deadline.unwrap_or(LIMIT)
    }

    fn may_tell_secrets(&self, to: SocketAddr) -> bool {
        self.tls.is_some() || self.allow_plaintext || to.ip().to_canonical().is_loopback()
    }
}

pub(crate) struct Fleet {
    policy: Arc<Policy>,
    found: Mutex<Vec<String>>,
    last_request: Mutex<Option<Instant>>,
    /// Replaced whole when the network changes, which ends the tasks of the old one.
    network: Mutex<(Arc<Network>, DropGuard)>,
}

/// What is known on the present network.
struct Network {
    policy: Arc<Policy>,
    cloudlets: Mutex<Vec<Arc<Cloudlet>>>,
    survey: Survey,
    cut_off: Mutex<VecDeque<(Option<Authority>, Instant)>>,
    left: CancellationToken,
}

/// The cloudlets for one request, best first.
pub(crate) struct Choice {
    pub(crate) well: Vec<Arc<Cloudlet>>,
    pub(crate) down: Vec<Arc<Cloudlet>>,
    /// Why none is well, if that is so.
    pub(crate) why_not: &'static str,
}

impl Fleet {
    pub(crate) fn new(policy: Policy) -> Self {
        let policy = Arc::new(policy);
        Self {
            network: Mutex::new(Network::new(&policy)),
            policy,
            found: Mutex::default(),
            last_request: Mutex::default(),
        }
    }

    pub(crate) fn policy(&self) -> &Policy {
        &self.policy
    }

    pub(crate) async fn choose(&self, is_secret: bool) -> Choice {
        *self.last_request.lock() = Some(Instant::now());
        let network = self.network();
        network.survey_if_due(|| self.found.lock().clone());
        if network.cloudlets.lock().is_empty() {
            network.survey.names_resolved(self.policy.limit()).await;
        }
        let mut choice =
            Choice { well: Vec::new(), down: Vec::new(), why_not: "no cloudlet is known" };
        for cloudlet in network.ranked() {
            if is_secret && !self.policy.may_tell_secrets(cloudlet.address) {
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

    /// Takes a silent cloudlet for down. The fault may be the device's own link, so
    /// the others are probed at once, and not found out one request at a time.
    pub(crate) fn lose(&self, line: &Line, after: Duration) {
        if line.fail(silent(after)) {
            let others = self.network().ranked().into_iter().filter(|other| !other.is_down());
            others.for_each(|other| other.probe());
        }
    }

    pub(crate) fn note_cut_off(&self, url: &Uri) {
        let network = self.network();
        let mut origins = network.cut_off.lock();
        origins.retain(|(origin, _)| origin.as_ref() != url.authority());
        origins.truncate(CUT_OFF.1 - 1);
        origins.push_front((url.authority().cloned(), Instant::now()));
    }

    /// How long a cloudlet that is well may take to start a reply, before the cloud is asked too.
    /// One that has lately been cut off from the origin gets time only for what it has.
    pub(crate) fn time_for(&self, url: &Uri) -> Duration {
        let is_recent = |(origin, at): &(Option<Authority>, Instant)| {
            origin.as_ref() == url.authority() && at.elapsed() < CUT_OFF.0
        };
        let is_cut_off = self.network().cut_off.lock().iter().any(is_recent);
        if is_cut_off { self.policy.limit() } else { self.policy.origin_timeout }
    }

    /// A connection of its own to the first cloudlet that answers, for a transfer that is long and
    /// must not hold up gets. The last cloudlet is waited for, since nothing is better.
    pub(crate) async fn connect(&self, is_secret: bool) -> Result<Channel, Miss> {
        let network = self.network();
        let mut failure = Miss::Failed("the client has no cloudlet".into());
        if network.cloudlets.lock().is_empty() {
            let found = self.found.lock().clone();
            let unresolved = network.resolve_seeds(found).await.1;
            failure = unresolved.map_or(failure, Miss::Failed);
        }
        let cloudlets = network.ranked();
        for (cloudlet, others) in cloudlets.iter().zip((0..cloudlets.len()).rev()) {
            let address = cloudlet.address;
            if is_secret && !self.policy.may_tell_secrets(address) {
                failure = Miss::Refused(format!("a token is not sent to {address} without TLS"));
                continue;
            }
            match cloudlet.connect_for_bulk(others > 0).await {
                Ok(channel) => return Ok(channel),
                Err(why) => {
                    failure = Miss::Failed(format!("cannot reach the node at {address}: {why}"))
                }
            }
        }
        Err(failure)
    }

    pub(crate) fn start_over(&self) {
        *self.network.lock() = Network::new(&self.policy);
        self.survey_soon();
    }

    pub(crate) fn set_found(&self, mut addresses: Vec<String>) -> Result<(), Error> {
        self.policy.tls.as_ref().ok_or(Error::NoCa)?;
        addresses.truncate(survey::MAX_KNOWN);
        *self.found.lock() = addresses;
        self.survey_soon();
        Ok(())
    }

    pub(crate) async fn discover(&self) {
        loop {
            let found = self.found.lock().clone();
            if self.network().survey_now(found).await {
                break;
            }
        }
    }

    pub(crate) fn statuses(&self) -> Vec<CloudletStatus> {
        self.network().ranked().iter().map(|cloudlet| cloudlet.status()).collect()
    }

    /// Starts a survey. An idle client, or one outside a runtime, leaves it to the next request.
    fn survey_soon(&self) {
        let network = self.network();
        network.survey.make_due();
        let is_in_use = self.last_request.lock().is_some_and(|at| at.elapsed() < IDLE);
        if is_in_use && tokio::runtime::Handle::try_current().is_ok() {
            network.survey_if_due(|| self.found.lock().clone());
        }
    }

    fn network(&self) -> Arc<Network> {
        self.network.lock().0.clone()
    }
}

impl Network {
    fn new(policy: &Arc<Policy>) -> (Arc<Self>, DropGuard) {
        let (policy, left) = (policy.clone(), CancellationToken::new());
        let guard = left.clone().drop_guard();
        (
            Arc::new(Self {
                policy,
                cloudlets: Mutex::default(),
                survey: Survey::default(),
                cut_off: Mutex::default(),
                left,
            }),
            guard,
        )
    }

    /// First those that are about as near as any, in the order in which they became known. Then
    /// the farther ones, those not yet measured, and those that are down.
    fn ranked(&self) -> Vec<Arc<Cloudlet>> {
        let mut all = self.cloudlets.lock().clone();
        if all.len() > 1 {
            let nearest = all.iter().filter_map(|cloudlet| cloudlet.distance()).min();
            let near = nearest.unwrap_or_default() * 3 / 2 + NEARER_BY;
            all.sort_by_cached_key(|cloudlet| {
                (cloudlet.is_down(), cloudlet.distance().unwrap_or(Duration::MAX).max(near))
            });
        }
        all
    }
}

/// `HOST:PORT`, from that or from a URL of nothing more.
pub(crate) fn parse_address(address: &str) -> Result<String, Error> {
    let bare = address.trim().trim_start_matches("http://").trim_end_matches('/');
    let is_address = bare.parse::<SocketAddr>().is_ok()
        || bare.parse::<Authority>().is_ok_and(|authority| {
            authority.port().is_some() && !authority.host().is_empty() && !bare.contains('@')
        });
    is_address.then(|| bare.into()).ok_or_else(|| Error::InvalidAddress(address.into()))
}

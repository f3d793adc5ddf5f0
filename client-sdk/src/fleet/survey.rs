//! Finds cloudlets, in the app's lists, DNS, mDNS and a site's member list, and measures them.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use futures_util::{StreamExt, future::join_all, stream::FuturesOrdered};
use parking_lot::Mutex;
use tokio::{
    net::lookup_host,
    time::{Instant, timeout, timeout_at},
};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use super::{Cloudlet, Network};

/// As many as a site can have.
pub(super) const MAX_KNOWN: usize = 64;

/// The time between surveys while requests are being made. With no cloudlet well, it starts at
/// the first, and doubles.
const EVERY: (Duration, Duration) = (Duration::from_secs(2), Duration::from_secs(300));

/// In between, the member list alone is read this often. A rollout changes every address, and a
/// client learns the new ones only while it has an old one left.
const MEMBERS_EVERY: Duration = Duration::from_secs(5);

const DNS_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct Survey {
    last: Mutex<Option<Run>>,
    /// Set once the first survey has an address, or knows that the names give none.
    has_resolved: CancellationToken,
    first_began: std::sync::OnceLock<Instant>,
}

struct Run {
    began: Instant,
    members_read: Instant,
    /// Until the next, unless a cloudlet is well.
    pause: Duration,
    task: Task,
}

type Task = AbortOnDropHandle<Option<()>>;

impl Run {
    fn new(pause: Duration, task: Task) -> Self {
        Self { began: Instant::now(), members_read: Instant::now(), pause, task }
    }
}

impl Survey {
    pub(super) fn make_due(&self) {
        self.last.lock().take();
    }

    /// Only the first requests on a network wait for DNS, and only until `limit`.
    pub(super) async fn names_resolved(&self, limit: Duration) {
        let began = *self.first_began.get_or_init(Instant::now);
        _ = timeout_at(began + limit, self.has_resolved.cancelled()).await;
    }
}

impl Network {
    pub(super) fn survey_if_due(self: &Arc<Self>, found: impl FnOnce() -> Vec<String>) {
        let mut last = self.survey.last.lock();
        let pause = match &mut *last {
            None => EVERY.0,
            Some(run) if run.began.elapsed() < run.pause || !run.task.is_finished() => return,
            Some(run) if self.cloudlets.lock().iter().all(|cloudlet| cloudlet.is_down()) => {
                (2 * run.pause).min(EVERY.1)
            }
            Some(run) if run.began.elapsed() < EVERY.1 => {
                if self.policy.members && run.members_read.elapsed() >= MEMBERS_EVERY {
                    (run.members_read, run.task) =
                        (Instant::now(), self.spawn(self.clone().follow_members()));
                }
                return;
            }
            Some(_) => EVERY.0,
        };
        let found = found();
        self.add(self.policy.seeds.iter().chain(&found).filter_map(|seed| seed.parse().ok()));
        *last = Some(Run::new(pause, self.spawn(self.clone().survey(found))));
    }

    /// False if the network changed meanwhile.
    pub(super) async fn survey_now(self: Arc<Self>, found: Vec<String>) -> bool {
        *self.survey.last.lock() = Some(Run::new(EVERY.0, self.spawn(async {})));
        self.left.run_until_cancelled(self.clone().survey(found)).await.is_some()
    }

    fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) -> Task {
        AbortOnDropHandle::new(tokio::spawn(self.left.clone().run_until_cancelled_owned(work)))
    }

    /// A new member has often replaced an old one, so then all are measured.
    async fn follow_members(self: Arc<Self>) {
        let (members, known) = (self.members().await, self.addresses());
        if members.iter().any(|member| !known.contains(member)) {
            self.add(members);
            self.measure(&self.addresses()).await;
        }
    }

    fn addresses(&self) -> Vec<SocketAddr> {
        self.cloudlets.lock().iter().map(|cloudlet| cloudlet.address).collect()
    }

    async fn survey(self: Arc<Self>, found: Vec<String>) {
        let listed = async {
            let (seeds, _) = self.resolve_seeds(found).await;
            self.survey.has_resolved.cancel();
            self.measure(&seeds).await;
            seeds
        };
        let (mut current, advertised) = tokio::join!(listed, self.browse());
        current.extend(advertised);
        let mut members = self.members().await;
        members.retain(|member| !current.contains(member));
        self.add(members.iter().copied());
        self.measure(&members).await;
        // One that nobody names any more is kept while it answers.
        current.extend(members);
        self.cloudlets.lock().retain(|known| current.contains(&known.address) || !known.is_down());
    }

    /// Adds the cloudlets that the app has named. Returns them, and why some name gave none.
    pub(super) async fn resolve_seeds(
        &self,
        found: Vec<String>,
    ) -> (Vec<SocketAddr>, Option<String>) {
        let names = self.policy.seeds.iter().cloned().chain(found);
        let mut lookups: FuturesOrdered<_> = names.map(resolve).collect();
        let (mut all, mut failure) = (Vec::new(), None);
        while let Some(lookup) = lookups.next().await {
            match lookup {
                Ok(addresses) => {
                    self.add(addresses.iter().copied());
                    self.survey.has_resolved.cancel();
                    all.extend(addresses);
                }
                Err(cause) => failure = Some(cause),
            }
        }
        (all, failure)
    }

    /// The cloudlets that advertise themselves, each measured as soon as it is heard of.
    async fn browse(&self) -> Vec<SocketAddr> {
        #[cfg(feature = "mdns")]
        let heard = self.policy.mdns.then(super::mdns::browse);
        #[cfg(not(feature = "mdns"))]
        let heard = self.policy.mdns.then(futures_util::stream::empty);
        let measure = async |address| {
            self.add([address]);
            self.measure(&[address]).await;
            address
        };
        let heard = futures_util::stream::iter(heard).flatten();
        heard.map(measure).buffer_unordered(MAX_KNOWN).collect().await
    }

    /// The other nodes of the nearest cloudlet's site.
    async fn members(&self) -> Vec<SocketAddr> {
        let nearest = self.ranked().into_iter().find(|nearest| !nearest.is_down());
        let Some(nearest) = nearest.filter(|_| self.policy.members) else { return Vec::new() };
        let names = nearest.line().members().await.into_iter().take(MAX_KNOWN);
        let addresses = join_all(names.map(resolve)).await.into_iter().flatten().flatten();
        // Another machine's loopback is not ours, and ours is trusted with secrets.
        let is_own = |address: &SocketAddr| {
            let ip = address.ip().to_canonical();
            ip.is_loopback() || ip.is_unspecified()
        };
        addresses.filter(|address| is_own(&nearest.address) || !is_own(address)).collect()
    }

    fn add(&self, addresses: impl IntoIterator<Item = SocketAddr>) {
        let mut known = self.cloudlets.lock();
        for address in addresses {
            if known.iter().any(|cloudlet| cloudlet.address == address) {
                continue;
            }
            // Strangers who advertise many addresses must not crowd out those that answer.
            if known.len() == MAX_KNOWN {
                let Some(down) = known.iter().rposition(|cloudlet| cloudlet.is_down()) else {
                    break;
                };
                known.remove(down);
            }
            known.push(Cloudlet::new(address, self.policy.clone(), self.left.clone()));
        }
    }

    async fn measure(&self, addresses: &[SocketAddr]) {
        let mut known = self.cloudlets.lock().clone();
        known.retain(|cloudlet| addresses.contains(&cloudlet.address));
        join_all(known.iter().map(Cloudlet::measure)).await;
    }
}

async fn resolve(name: String) -> Result<Vec<SocketAddr>, String> {
    match timeout(DNS_TIMEOUT, lookup_host(&name)).await {
        Ok(Ok(addresses)) => Ok(addresses.take(MAX_KNOWN).collect()),
        Ok(Err(cause)) => Err(format!("cannot reach the node at {name}: {cause}")),
        Err(_) => Err(format!("cannot reach the node at {name}: DNS does not answer")),
    }
}

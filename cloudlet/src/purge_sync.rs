//! Purges the site, and keeps this node's purge log in step with its peers'.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{Stream, future::join_all};
use serde::Serialize;
use tokio::time::sleep;

use crate::{
    Clock, Error, Key, Member, NodeName, Purge, Report, Scope,
    consistency::{
        Head,
        purge::{Mark, Positions, Purges},
    },
    fill::PurgeSender,
    store::Store,
    upstream::{OriginTable, Site, Startup},
};

/// A longer URL that a client has changed is logged as a prefix, so that a few cannot fill the log.
const MAX_CHANGED_URL: usize = 512;

/// Enough to send a whole journal each way.
const MAX_EXCHANGES: usize = 128;

/// How often what peers have relayed is saved.
const SAVE_EVERY: Duration = Duration::from_secs(1);

/// Who has applied a purge.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Confirmation {
    /// The nodes that will not serve the older version again, even after a restart.
    pub confirmed: Vec<String>,
    /// The other members of the site. They apply it when contact returns.
    pub unreachable: Vec<String>,
}

/// Whether a node confirms a purge only once that would outlast a power cut.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Durability {
    Synced,
    Written,
}

pub(crate) struct PurgeSync {
    purges: Arc<Purges>,
    store: Arc<Store>,
    site: Arc<Site>,
    /// Nodes tell each other of batch endpoints in the same messages.
    origins: Arc<OriginTable>,
    startup: Startup,
    clock: Clock,
    applied: AtomicU64,
}

impl PurgeSync {
    pub(crate) fn new(
        purges: Arc<Purges>,
        store: Arc<Store>,
        site: Arc<Site>,
        origins: Arc<OriginTable>,
        startup: Startup,
        clock: Clock,
    ) -> Self {
        Self { purges, store, site, origins, startup, clock, applied: 0.into() }
    }

    /// How many purges this node has applied, its own and its peers'.
    pub(crate) fn count(&self) -> u64 {
        self.applied.load(Relaxed)
    }

    /// Returns once every reachable node has the purges on its disk.
    pub(crate) async fn purge(&self, purges: Vec<Purge>) -> Confirmation {
        self.publish(purges, Durability::Synced).await
    }

    /// Purges URLs that a client has changed, without waiting for the disks.
    pub(crate) async fn invalidate(&self, keys: &[Key]) {
        let purge = |key: &Key| match key.url().floor_char_boundary(MAX_CHANGED_URL) {
            end if end < key.url().len() => Purge::new(Scope::Prefix, &key.url()[..end]).ok(),
            _ => Purge::new(Scope::Url, key.url()).ok(),
        };
        self.publish(keys.iter().filter_map(purge).collect(), Durability::Written).await;
    }

    /// Gets the purges that `peer` has, and gives it those that it lacks.
    pub(crate) async fn sync_with(&self, peer: &NodeName) -> bool {
        self.exchange_with(peer, self.purges.positions(), Durability::Written).await
    }

    /// Answers a peer's call about purges.
    pub(crate) async fn answer(&self, peer: &NodeName, call: Bytes) -> Result<Bytes, Error> {
        let failed = |why: &str| Error::Peer(why.into());
        let heard = self.purges.hear(peer, call, None, self.clock.now());
        let heard = heard.ok_or_else(|| failed("the message is malformed"))?;
        self.apply(&heard.new).await;
        // Made before the save, so that it confirms no purge which arrives too late for that.
        let answer =
            self.purges.answer(&heard.positions, self.origins.named_endpoints(), self.clock.now());
        let is_safe = self.purges.save(heard.durably).await || !heard.durably;
        is_safe.then_some(answer).ok_or_else(|| failed("the purge log cannot be written"))
    }

    /// Tells the site that this node is going, so that purges no longer name it as unreachable.
    pub(crate) async fn say_farewell(&self) {
        self.purges.announce_leaving();
        self.publish(Vec::new(), Durability::Synced).await;
    }

    /// What has been purged since `cursor`: at once, and then whenever there is more.
    pub(crate) fn reports(&self, mut cursor: Bytes) -> impl Stream<Item = Report> + use<> {
        let purges = self.purges.clone();
        let mut changes = purges.changes();
        let mut is_first = true;
        async_stream::stream! {
            loop {
                let report = purges.report(cursor.clone());
                if std::mem::take(&mut is_first) || report.cursor != cursor {
                    cursor = report.cursor.clone();
                    yield report;
                } else if changes.changed().await.is_err() {
                    break;
                }
            }
        }
    }

    /// Keeps the list of members and the log on disk up to date. Never returns.
    pub(crate) async fn run(&self) {
        loop {
            sleep(SAVE_EVERY).await;
            self.purges.review(self.clock.now());
            self.purges.save(true).await;
        }
    }

    async fn publish(&self, purges: Vec<Purge>, durability: Durability) -> Confirmation {
        let before = self.purges.positions();
        purges.iter().for_each(|purge| self.purges.append(purge.clone()));
        if !purges.is_empty() {
            self.startup.linked_up().await;
        }
        self.confirm(&purges, &before, durability).await
    }

    /// Has every node apply `purges`, which this one has appended since it was at `before`.
    async fn confirm(
        &self,
        purges: &[Purge],
        before: &Positions,
        durability: Durability,
    ) -> Confirmation {
        let here = async {
            self.apply(purges).await;
            self.purges
                .save(durability == Durability::Synced)
                .await
                .then(|| self.site.me().name.clone())
        };
        let tell = async |Member { name, .. }: &Member| {
            self.exchange_with(name, before.clone(), durability).await.then(|| name.clone())
        };
        let peers = self.site.reachable();
        let (here, there) = tokio::join!(here, join_all(peers.iter().map(tell)));

        let mut all = self.purges.members();
        all.extend(peers.iter().chain([self.site.me()]).map(|member| member.name.clone()));
        all.sort();
        all.dedup();
        let confirmed: Vec<_> = there.into_iter().chain([here]).flatten().collect();
        let (confirmed, unreachable): (Vec<_>, Vec<_>) =
            all.iter().partition(|name| confirmed.contains(name));
        let names = |nodes: Vec<&NodeName>| nodes.iter().map(ToString::to_string).collect();
        Confirmation { confirmed: names(confirmed), unreachable: names(unreachable) }
    }

    /// Exchanges entries until each has all that the other had. `theirs` is a first guess.
    async fn exchange_with(
        &self,
        peer: &NodeName,
        mut theirs: Positions,
        durability: Durability,
    ) -> bool {
        self.purges.admit(peer);
        let mut ours = self.purges.positions();
        let mut wanted = None;
        for _ in 0..MAX_EXCHANGES {
            let asked = self.clock.now();
            let call = self.purges.call(&theirs, durability == Durability::Synced);
            let answer = self.site.exchange(peer, call).await.ok();
            let hear = |answer| self.purges.hear(peer, answer, Some(asked), self.clock.now());
            let Some(heard) = answer.and_then(hear) else { return false };
            self.apply(&heard.new).await;
            self.origins.hear_of(heard.endpoints);
            theirs = heard.positions;

            let now = self.purges.positions();
            if !now.cover(&ours) {
                // The site has begun a new era and dropped the old logs, so both goals are set anew.
                ours = now.clone();
                wanted = None;
            }
            if theirs.cover(&ours) && now.cover(wanted.get_or_insert_with(|| theirs.clone())) {
                return true;
            }
        }
        false
    }

    /// Frees the space of purged URLs at once. Prefixes and tags are left to the sweep.
    async fn apply(&self, purges: &[Purge]) {
        self.applied.fetch_add(purges.len() as u64, Relaxed);
        for purge in purges.iter().filter(|purge| purge.scope() == Scope::Url && !purge.is_soft()) {
            self.store.remove_key(Key::new(purge.text()).hash()).await;
        }
    }
}

#[async_trait]
impl PurgeSender for PurgeSync {
    async fn send(&self, purge: Purge, heads: &[&Head], since: Mark) -> Mark {
        let before = self.purges.positions();
        let mark = self.purges.append_for(purge.clone(), heads, since);
        self.confirm(&[purge], &before, Durability::Written).await;
        mark
    }
}

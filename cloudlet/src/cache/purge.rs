//! Purges the site, and keeps this node's purge log in step with its peers'.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use bytes::Bytes;
use futures_util::{Stream, future::join_all};
use serde::Serialize;
use tokio::time::{Instant, sleep, timeout_at};

use super::Cache;
use crate::{
    Error, Key, Member, NodeName, Purge, Report, Scope,
    consistency::{
        Head,
        purge::{Mark, Positions},
    },
};

/// For how long after a start a purge waits for the node to find its peers, and a request for a
/// stored key for the purges that the node has missed.
pub(super) const CATCH_UP: Duration = Duration::from_secs(3);

/// A longer URL that a client has changed is logged as a prefix, so that a few cannot fill the log.
const MAX_CHANGED_URL: usize = 512;

/// Enough to send a whole journal each way.
const MAX_EXCHANGES: usize = 128;

/// How often what peers have relayed is saved, and a sweep considered.
const UPKEEP_EVERY: Duration = Duration::from_secs(1);

/// Who has applied a purge.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Confirmation {
    /// The nodes that will not serve the older version again, even after a restart.
    pub confirmed: Vec<String>,
    /// The other members of the site. They apply it when contact returns.
    pub unreachable: Vec<String>,
}

impl Cache {
    /// Purges the whole site. Returns once every reachable node has the purges on its disk.
    pub async fn purge(&self, purges: Vec<Purge>) -> Confirmation {
        self.spread(purges, true).await
    }

    /// Purges URLs that a client has changed. It does not wait for the disks, so a power cut on
    /// every node within the next second can undo it.
    pub async fn invalidate(&self, keys: &[Key]) {
        let purge = |key: &Key| match key.url().floor_char_boundary(MAX_CHANGED_URL) {
            end if end < key.url().len() => Purge::new(Scope::Prefix, &key.url()[..end]).ok(),
            _ => Purge::new(Scope::Url, key.url()).ok(),
        };
        self.spread(keys.iter().filter_map(purge).collect(), false).await;
    }

    /// Gets the purges that `peer` has, and gives it those that it lacks. Call it every second or so.
    pub async fn sync_with(&self, peer: &NodeName) -> bool {
        self.exchange_with(peer, self.purges.positions(), false).await
    }

    /// Answers a peer's call about purges.
    pub async fn answer_exchange(&self, peer: &NodeName, call: Bytes) -> Result<Bytes, Error> {
        let failed = |why: &str| Error::Peer(why.into());
        let heard = self.purges.hear(peer, call, None, self.clock.now());
        let heard = heard.ok_or_else(|| failed("the message is malformed"))?;
        self.apply(&heard.new).await;
        // Made before the save, so that it claims nothing which has arrived since.
        let answer =
            self.purges.answer(&heard.positions, self.origins.named_endpoints(), self.clock.now());
        let is_safe = self.purges.save(heard.durably).await || !heard.durably;
        is_safe.then_some(answer).ok_or_else(|| failed("the purge log cannot be written"))
    }

    /// Tells the site that this node is going, so that purges no longer name it as unreachable.
    pub async fn say_farewell(&self) {
        self.purges.announce_leaving();
        self.spread(Vec::new(), true).await;
    }

    /// What has been purged since `cursor`, which may come from any node of the site.
    pub fn report(&self, cursor: Bytes) -> Report {
        self.purges.report(cursor)
    }

    /// The same, at once and then whenever there is more.
    pub fn reports(self: Arc<Self>, mut cursor: Bytes) -> impl Stream<Item = Report> {
        let (mut changes, mut is_first) = (self.purges.changes(), true);
        async_stream::stream! {
            loop {
                let report = self.report(cursor.clone());
                if std::mem::take(&mut is_first) || report.cursor != cursor {
                    cursor = report.cursor.clone();
                    yield report;
                } else if changes.changed().await.is_err() {
                    break;
                }
            }
        }
    }

    pub(super) async fn wait_to_catch_up(&self) {
        if Instant::now() < self.started + CATCH_UP {
            _ = timeout_at(self.started + CATCH_UP, self.purges.caught_up()).await;
        }
    }

    pub(super) async fn keep_purges(&self) {
        let save = async {
            loop {
                sleep(UPKEEP_EVERY).await;
                self.purges.review(self.clock.now());
                self.purges.save(true).await;
            }
        };
        let sweep = async {
            let mut swept = self.purges.mark();
            loop {
                sleep(UPKEEP_EVERY).await;
                if self.store.is_recovered() && self.purges.call_for_sweep(swept) {
                    swept = self.purges.mark();
                    self.store.sweep(swept).await;
                }
            }
        };
        tokio::join!(save, sweep);
    }

    /// Tells the site of `purge`, which the origin's reply `head` to a fetch that began at `since`
    /// has caused. Returns the mark that `head` now has.
    pub(super) async fn spread_news(&self, purge: Purge, head: &Head, since: Mark) -> Mark {
        let before = self.purges.positions();
        let mark = self.purges.append_for(purge.clone(), head, since);
        self.confirm(&[purge], &before, false).await;
        mark
    }

    async fn spread(&self, purges: Vec<Purge>, durably: bool) -> Confirmation {
        let before = self.purges.positions();
        purges.iter().for_each(|purge| self.purges.append(purge.clone()));
        if !purges.is_empty() {
            self.host().linked_up().await;
        }
        self.confirm(&purges, &before, durably).await
    }

    /// Has every node apply `purges`, which this one has appended since it was at `before`.
    async fn confirm(&self, purges: &[Purge], before: &Positions, durably: bool) -> Confirmation {
        let here = async {
            self.apply(purges).await;
            self.purges.save(durably).await.then(|| self.me.name.clone())
        };
        let tell = async |Member { name, .. }: &Member| {
            self.exchange_with(name, before.clone(), durably).await.then(|| name.clone())
        };
        let peers = self.peers.reachable();
        let (here, there) = tokio::join!(here, join_all(peers.iter().map(tell)));

        let mut all = self.purges.members();
        all.extend(peers.iter().chain([&self.me]).map(|member| member.name.clone()));
        all.sort();
        all.dedup();
        let confirmed: Vec<_> = there.into_iter().chain([here]).flatten().collect();
        let (confirmed, unreachable): (Vec<_>, Vec<_>) =
            all.iter().partition(|name| confirmed.contains(name));
        let names = |nodes: Vec<&NodeName>| nodes.iter().map(ToString::to_string).collect();
        Confirmation { confirmed: names(confirmed), unreachable: names(unreachable) }
    }

    /// Exchanges entries until each has all that the other had. `theirs` is a first guess.
    async fn exchange_with(&self, peer: &NodeName, mut theirs: Positions, durably: bool) -> bool {
        self.purges.admit(peer);
        let (mut ours, mut wanted) = (self.purges.positions(), None);
        for _ in 0..MAX_EXCHANGES {
            let (asked, call) = (self.clock.now(), self.purges.call(&theirs, durably));
            let answer = self.peers.exchange(peer, call).await.ok();
            let hear = |answer| self.purges.hear(peer, answer, Some(asked), self.clock.now());
            let Some(heard) = answer.and_then(hear) else { return false };
            self.apply(&heard.new).await;
            self.origins.hear_of(heard.endpoints);
            theirs = heard.positions;

            let now = self.purges.positions();
            if !now.cover(&ours) {
                // A new era has begun, and what was to be sent now stands in its logs as lost.
                (ours, wanted) = (now.clone(), None);
            }
            if theirs.cover(&ours) && now.cover(wanted.get_or_insert_with(|| theirs.clone())) {
                return true;
            }
        }
        false
    }

    /// Frees the space of purged URLs at once. Prefixes and tags are left to the sweep.
    async fn apply(&self, purges: &[Purge]) {
        self.counters.purges.fetch_add(purges.len() as u64, Relaxed);
        for purge in purges.iter().filter(|purge| purge.scope() == Scope::Url && !purge.is_soft()) {
            self.store.remove_key(Key::new(purge.text()).hash()).await;
        }
    }
}

//! [`Cache`], the crate's public face. Each method hands its work to one of the parts that the
//! [`builder`] has wired together.

mod builder;
mod children;
mod clock_lead;
mod host;
mod inspect;
mod pins;
mod stats;
#[cfg(test)]
mod tests;
mod upkeep;
mod warm;

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{FutureExt, Stream};

pub use self::{
    builder::CacheBuilder,
    inspect::{CopyFacts, Finding, HotObject},
    pins::{Pin, PinId},
    stats::Stats,
    warm::{Keep, NotKept},
};
use self::{
    children::ChildService, clock_lead::ClockLead, inspect::Inspector, pins::Pins,
    stats::ReplyCounts, upkeep::Upkeep, warm::Warmer,
};
use crate::{
    Answer, Ask, ByteSize, Confirmation, DataDir, DigestFollower, DigestUpdate, Error, Interim,
    Key, Member, NodeName, Purge, Reply, Report, Request, Rules, Unshared,
    consistency::purge::Purges,
    differences::Dictionaries,
    discovery::{Discovery, Publisher},
    fill::Fills,
    purge_sync::PurgeSync,
    read::{PeerService, ReadPath},
    refresh::Refresher,
    store::Store,
    upstream::{Savings, Site, UnsharedTable},
    vm_state::Host,
};

/// One node's part of the site's cache.
pub struct Cache {
    read: Arc<ReadPath>,
    peer_service: PeerService,
    child_service: ChildService,
    dictionaries: Arc<Dictionaries>,
    purge_sync: Arc<PurgeSync>,
    refresher: Arc<Refresher>,
    warmer: Warmer,
    pins: Pins,
    inspector: Inspector,
    replies: ReplyCounts,
    clock_lead: ClockLead,
    fills: Arc<Fills>,
    savings: Arc<Savings>,
    unshared: Arc<UnsharedTable>,
    site: Arc<Site>,
    store: Arc<Store>,
    purges: Arc<Purges>,
    discovery: Arc<Discovery>,
    /// Absent in query mode.
    digest: Option<Arc<Publisher>>,
    /// What the node's VM states share with the cache.
    host: Host,
}

/// Starting and stopping.
impl Cache {
    /// Starts to describe the cache of the node `name`.
    pub fn builder(name: NodeName, dir: DataDir) -> CacheBuilder {
        CacheBuilder::new(name, dir)
    }

    /// Reads what earlier runs stored into the index. Call it once. Requests need not wait for it,
    /// but nothing is written to disk until it is done.
    pub async fn recover(self: Arc<Self>) {
        self.store.recover().await;
    }

    /// Keeps the catalog, the policy, the digest and the purge log up to date, and renews copies,
    /// for ever.
    pub async fn run(self: Arc<Self>) {
        let upkeep =
            Upkeep { store: &self.store, purges: &self.purges, digest: self.digest.as_ref() };
        tokio::join!(
            upkeep.run(),
            self.purge_sync.run(),
            self.refresher.run(),
            self.clock_lead.run(),
            self.fills.memory.run()
        );
    }

    /// Tells the site that this node is going, so that purges no longer name it as unreachable.
    pub async fn say_farewell(&self) {
        self.purge_sync.say_farewell().await;
    }

    /// Makes every finished fill durable, as before a clean stop.
    pub async fn flush(&self) {
        self.purges.save(true).await;
        self.store.flush().await;
    }
}

/// Reading.
impl Cache {
    /// Answers a client.
    pub async fn get(self: &Arc<Self>, request: Request) -> Result<Reply, Error> {
        self.get_relaying(request, |_| std::future::ready(())).await
    }

    /// Answers a client, and has `deliver` take it the interim replies that come first.
    pub fn get_relaying<D: Future<Output = ()>>(
        self: &Arc<Self>,
        request: Request,
        deliver: impl Fn(Interim) -> D,
    ) -> impl Future<Output = Result<Reply, Error>> {
        // As an `async fn`, this would hold a copy of the request for every hit to move.
        self.read.get(request, deliver).inspect(|reply| self.replies.count(reply))
    }

    /// The same as a parent: the body may be a difference from one that the request offers, or
    /// compressed if it is from a site that `takes_zstd`.
    #[doc(hidden)]
    pub async fn get_for_child<D: Future<Output = ()>>(
        &self,
        request: Request,
        takes_zstd: bool,
        deliver: impl Fn(Interim) -> D,
    ) -> Result<Reply, Error> {
        let reply = self.child_service.get(request, takes_zstd, deliver).await;
        self.replies.count(&reply);
        reply
    }

    /// Answers a peer's call about dictionaries.
    #[doc(hidden)]
    pub async fn answer_dictionaries(&self, call: Bytes) -> Bytes {
        self.dictionaries.answer(call).await
    }

    /// Answers what the peer `asker` asks about an object.
    pub async fn answer(
        self: &Arc<Self>,
        asker: &NodeName,
        ask: Ask,
        request: Request,
    ) -> Result<Answer, Error> {
        self.peer_service.answer(asker, ask, request).await
    }
}

/// Placing objects on purpose.
impl Cache {
    /// Brings an object to this node ahead of its request, as that request would.
    pub async fn prefetch(self: &Arc<Self>, request: Request) -> Result<(), Error> {
        self.warmer.prefetch(request).await
    }

    /// Brings an object to this node and keeps it. Returns the length of its body.
    pub async fn keep(
        self: &Arc<Self>,
        request: Request,
        keep: Keep,
    ) -> Result<Result<u64, NotKept>, Error> {
        self.warmer.keep(request, keep).await
    }

    /// Lets the copies of `key` on this node compete for their space again.
    pub async fn unpin(&self, key: &Key) {
        self.warmer.unpin(key).await;
    }

    /// The nodes that should hold copies of `key`: its home, then the home if that were gone, and
    /// so on.
    pub fn keepers(&self, key: &Key) -> Vec<NodeName> {
        self.site.homes(key.hash())
    }

    /// The whole, fresh objects that the site would lose with this node, the most valuable first.
    /// Each comes as the request that selects it, with the claim that it has on a peer's space.
    pub fn unique_objects(
        &self,
        rules_for: impl Fn(&str) -> Option<Rules>,
    ) -> impl Stream<Item = (Request, Keep)> {
        self.warmer.unique_objects(rules_for)
    }
}

/// Moving pins from a node that leaves.
#[doc(hidden)]
impl Cache {
    /// The keys that are pinned on this node.
    pub fn pins(&self) -> Vec<PinId> {
        self.pins.all()
    }

    /// Returns once the catalog of an earlier run has been read. Until then some pins are missing.
    pub async fn pins_are_known(&self) {
        self.pins.all_known().await;
    }

    /// What there is to move of one of them.
    pub async fn pin(&self, id: PinId, rules_for: impl Fn(&str) -> Option<Rules>) -> Pin {
        self.pins.describe(id, rules_for).await
    }

    /// Pins the copy that `donor` has for `request`, fresh or not. Returns the length of its body.
    pub async fn take_over(
        &self,
        request: Request,
        donor: NodeName,
    ) -> Result<Result<u64, NotKept>, Error> {
        self.warmer.keep(Request { donor: Some(donor), ..request }, Keep::Pin).await
    }

    /// Pins a key, for the copies that are here or come later. False if the node has too many pins.
    pub async fn take_over_key(&self, id: PinId) -> bool {
        self.pins.add(id).await
    }
}

/// Purging.
impl Cache {
    /// Purges the whole site. Returns once every reachable node has the purges on its disk.
    pub async fn purge(&self, purges: Vec<Purge>) -> Confirmation {
        self.purge_sync.purge(purges).await
    }

    /// Purges URLs that a client has changed. It does not wait for the disks, so a power cut on
    /// every node within the next second can undo it.
    pub async fn invalidate(&self, keys: &[Key]) {
        self.purge_sync.invalidate(keys).await;
    }

    /// Gets the purges that `peer` has, and gives it those that it lacks. Call it every second or so.
    pub async fn sync_with(&self, peer: &NodeName) -> bool {
        self.purge_sync.sync_with(peer).await
    }

    /// Answers a peer's call about purges.
    pub async fn answer_exchange(&self, peer: &NodeName, call: Bytes) -> Result<Bytes, Error> {
        self.purge_sync.answer(peer, call).await
    }

    /// What has been purged since `cursor`, which may come from any node of the site.
    pub fn report(&self, cursor: Bytes) -> Report {
        self.purges.report(cursor)
    }

    /// The same, at once and then whenever there is more.
    pub fn reports(self: Arc<Self>, cursor: Bytes) -> impl Stream<Item = Report> {
        self.purge_sync.reports(cursor)
    }
}

/// The node in its site.
impl Cache {
    /// This node, as its peers should see it.
    pub fn member(&self) -> &Member {
        self.site.me()
    }

    /// Greater with each run from the same data folder, even if the clock has gone back.
    pub fn generation(&self) -> u64 {
        self.purges.generation()
    }

    /// The other members of the site, also those that have been out of reach for a while.
    pub fn roster(&self) -> Vec<NodeName> {
        self.purges.members()
    }

    /// For how long there has been no word of a member. `None` if none has come since the start.
    pub fn silence_of(&self, member: &NodeName) -> Option<Duration> {
        self.purges.silence_of(member, self.clock_lead.clock().now())
    }

    /// Strikes a member off the roster, as if it had left. It is back on it if it returns.
    pub async fn forget(&self, member: &NodeName) {
        self.purges.forget(member, self.clock_lead.clock().now());
        self.purges.save(true).await;
    }

    /// This node's digest and every later change to it, or `None` in query mode.
    pub fn digest_updates(&self) -> Option<impl Stream<Item = DigestUpdate> + use<>> {
        self.digest.as_deref().map(Publisher::updates)
    }

    /// Starts to follow the digest of `peer`, or returns `None` in query mode. A peer whose digest
    /// is not at hand is queried on each miss.
    pub fn follow_digest(&self, peer: NodeName) -> Option<DigestFollower> {
        self.digest.is_some().then(|| self.discovery.follow(peer))
    }
}

/// What an operator sees.
impl Cache {
    /// The counts and sizes as they are now.
    pub fn stats(&self) -> Stats {
        Stats {
            local: self.replies.local.get(),
            peer: self.replies.peer.get(),
            origin: self.replies.origin.get(),
            stale: self.replies.stale.get(),
            failed: self.replies.failed.get(),
            saved_by_checked_access: ByteSize::new(self.savings.by_checked_access()),
            saved_by_differences: ByteSize::new(self.savings.by_differences()),
            purges: self.purge_sync.count(),
            refreshes: self.refresher.count(),
            objects: self.store.objects() as u64,
            disk_problem: self.store.disk_problem(),
            used: self.store.used(),
            memory_used: self.store.memory_used(),
            uncommitted: (self.fills.admission.fills() + self.store.uncommitted()) as u64,
        }
    }

    /// The copies of `request`'s URL, and why there is none if that is so.
    pub async fn explain(&self, request: &Request) -> Finding {
        let copies = self.inspector.copies(request).await;
        let last_fetch = self.fills.outcomes.of(request.key.hash());
        let is_shared = copies.iter().any(|copy| copy.is_fresh);
        let why_personal = (request.why_personal().filter(|_| !is_shared))
            .or_else(|| self.fills.outcomes.why_personal(request.key.hash()));
        Finding { copies, last_fetch: last_fetch.map(|outcome| outcome.as_str()), why_personal }
    }

    /// Up to `count` of the stored objects that this node's clients ask for most.
    pub async fn hot_objects(&self, count: usize) -> Vec<HotObject> {
        self.inspector.hot_objects(count).await
    }

    /// The prefixes whose downloads this node could not share, the costliest first.
    pub fn unshared(&self) -> Vec<Unshared> {
        self.unshared.rows()
    }

    /// What objects take that no peer has, and what the others take. `None` without the peers'
    /// digests. For a large store it is an estimate.
    pub fn unique_and_duplicate(&self) -> Option<(ByteSize, ByteSize)> {
        self.inspector.unique_and_duplicate()
    }
}

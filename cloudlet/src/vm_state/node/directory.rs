//! Which states the site has, and on which nodes.
//!
//! Nodes exchange their *listings*. The directory answers from this node's registry and from the
//! latest listing of each peer, and applies the pushes and removals that it hears of.

use std::{collections::BTreeMap, sync::Arc};

use foldhash::HashMap;
use futures_util::future::join_all;
use parking_lot::Mutex;

use super::{
    limits::on_disk,
    loader::Loader,
    origin::VmOrigin,
    packs::PackStore,
    record::{Serial, StateRecord},
    registry::{Holding, Registry, RegistryEntry},
    site::SiteClient,
    wire::{Call, Listing, SyncCall},
};
use crate::{
    Clock, NodeName,
    vm_state::{Fault, FileInfo, StateName, error::Result},
};

const ASKED_IN_A_ROUND: usize = 3;

/// A state that the site has.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct StateInfo {
    /// Its name.
    pub name: String,
    /// The name of its parent, which may have been removed since.
    pub parent: Option<String>,
    /// Its files.
    pub files: Vec<FileInfo>,
    /// When it was pushed or exported, in milliseconds since the Unix epoch.
    pub created_millis: u64,
    /// It was pulled from the VM origin, and is cache.
    pub is_from_cloud: bool,
    /// The reachable nodes that have it durably.
    pub holders: Vec<String>,
}

pub(super) struct Directory {
    pub(super) site: Arc<SiteClient>,
    pub(super) loader: Arc<Loader>,
    pub(super) registry: Arc<Registry>,
    pub(super) packs: Arc<PackStore>,
    pub(super) origin: Arc<VmOrigin>,
    pub(super) listings: Listings,
    /// Held from taking the listings that show a copy to be surplus, until it is given up. A peer
    /// that has begun to leave meanwhile waits for that, and so does not count on the copy.
    pub(super) releasing: tokio::sync::Mutex<()>,
}

/// The latest listing of each peer that answered when it was last asked.
#[derive(Default)]
pub(super) struct Listings(Mutex<HashMap<NodeName, Arc<Listing>>>);

impl Directory {
    pub(super) async fn list(&self) -> Result<Vec<StateInfo>> {
        self.sync().await?;
        Ok(self.named().into_iter().map(|(name, same)| self.describe(name, &same[0])).collect())
    }

    /// Removes a state on every reachable node. Returns the members that could not be told.
    pub(super) async fn remove(&self, name: &StateName) -> Result<Vec<String>> {
        self.sync().await?;
        let missing = || Fault::NotFound.because(format_args!("the site has no state {name}"));
        let same = self.named().remove(name.as_str()).ok_or_else(missing)?;
        let (cached, pushed): (Vec<_>, Vec<_>) = same.into_iter().partition(|r| r.is_from_cloud);
        let changes = SyncCall {
            records: pushed.iter().map(|record| record.removed(Clock::wall())).collect(),
            dropped: cached.iter().map(|record| record.serial().0).collect(),
            ..SyncCall::default()
        };
        self.apply(changes.clone()).await?;
        let told = self.sync_all_but(&[], changes).await;
        let missed = self.site.members().into_iter().filter(|member| !told.contains(member));
        Ok(missed.map(|member| member.to_string()).collect())
    }

    /// Tells every reachable peer of a state that has been pushed.
    pub(super) async fn announce(&self, record: StateRecord) {
        self.sync_all_but(&[], SyncCall { records: vec![record], ..SyncCall::default() }).await;
    }

    /// Learns what every reachable peer has.
    pub(super) async fn sync(&self) -> Result<()> {
        self.loader.load().await?;
        self.site.wait_for_peers().await;
        self.sync_all_but(&[], SyncCall::default()).await;
        Ok(())
    }

    /// The same, if it `is_needed` once this node's own states are known. True if it was done.
    pub(super) async fn sync_if(&self, is_needed: impl Fn() -> bool) -> bool {
        self.loader.load().await.is_ok() && is_needed() && self.sync().await.is_ok()
    }

    /// Like [`sync`](Self::sync), but of the peers whose listings are at hand, only a few are asked
    /// in each `round`. So an idle node's traffic does not grow with the site.
    pub(super) async fn sync_in_turn(&self, round: usize) {
        self.site.wait_for_peers().await;
        let mut known = self.site.reachable();
        known.retain(|peer| self.listings.0.lock().contains_key(peer));
        let first = round * ASKED_IN_A_ROUND % known.len().max(1);
        known.rotate_left(first);
        let skipped = known.get(ASKED_IN_A_ROUND..).unwrap_or_default();
        self.sync_all_but(skipped, SyncCall::default()).await;
    }

    /// Applies a peer's changes, and returns this node's listing unless the peer has it already.
    pub(super) async fn answer_sync(&self, call: SyncCall) -> Result<Option<Listing>> {
        let known_version = call.known_version;
        if call.is_leaving && !self.registry.is_leaving() {
            drop(self.releasing.lock().await);
        }
        self.apply(call).await?;
        let listing = || {
            let (version, is_leaving, entries) = self.registry.for_peers();
            Listing { version, entries, is_leaving }
        };
        Ok((known_version != Some(self.registry.version())).then(listing))
    }

    /// Gives reachable peers `changes`, and takes their listings. Returns those that have answered.
    async fn sync_all_but(&self, skipped: &[NodeName], changes: SyncCall) -> Vec<NodeName> {
        let mut peers = self.site.reachable();
        peers.retain(|peer| !skipped.contains(peer));
        let results =
            join_all(peers.iter().map(|peer| self.sync_with(peer, changes.clone()))).await;
        let answered = peers.into_iter().zip(results).filter(|(_, result)| result.is_ok());
        let answered: Vec<_> = answered.map(|(peer, _)| peer).collect();
        self.listings.0.lock().retain(|peer, _| answered.contains(peer) || skipped.contains(peer));
        answered
    }

    async fn sync_with(&self, peer: &NodeName, changes: SyncCall) -> Result<()> {
        let known = self.listings.0.lock().get(peer).cloned();
        let known_version = known.as_ref().map(|listing| listing.version);
        let call = Call::Sync(SyncCall {
            known_version,
            is_leaving: self.registry.is_leaving(),
            ..changes
        });
        let listing = match self.site.call(peer, call).await?.listing {
            Some(listing) => {
                let records = listing.entries.iter().map(|entry| entry.record.clone()).collect();
                // What this node cannot write down, it knows all the same.
                _ = self.apply(SyncCall { records, ..SyncCall::default() }).await;
                Some(Arc::new(listing))
            }
            None => known,
        };
        self.listings.0.lock().extend(listing.map(|listing| (peer.clone(), listing)));
        Ok(())
    }

    /// Writes pushes and removals to this node's registry.
    async fn apply(&self, SyncCall { records, dropped, .. }: SyncCall) -> Result<()> {
        if records.is_empty() && dropped.is_empty() {
            return Ok(());
        }
        let registry = self.registry.clone();
        let origin = self.origin.clone();
        let packs = self.packs.clone();
        on_disk(move || {
            let learnt = registry.learn(records.iter());
            let mut frees_space = !matches!(learnt, Ok(false));
            for serial in dropped {
                frees_space |= registry.drop_cached(Serial(serial));
                origin.forget_recent();
            }
            if frees_space {
                packs.collect_soon();
            }
            learnt.map(drop)
        })
        .await
    }

    /// Whether every member answered when the site was last asked.
    pub(super) fn has_heard_all(&self) -> bool {
        let members = self.site.members();
        let listings = self.listings.0.lock();
        members.iter().all(|member| listings.contains_key(member))
    }

    /// The reachable peers, but for those that are known to be leaving.
    pub(super) fn peers_that_stay(&self) -> Vec<NodeName> {
        self.without_leavers(self.site.reachable())
    }

    /// Whether this node stays, and no other could hold a second copy, now or once it is back in reach.
    pub(super) fn is_alone(&self) -> bool {
        let others = [self.site.members(), self.site.reachable()].concat();
        !self.registry.is_leaving() && self.without_leavers(others).is_empty()
    }

    /// The nodes, this one too, that are known to be leaving and have not left yet.
    pub(super) fn leavers(&self) -> Vec<NodeName> {
        let mut nodes = self.site.reachable();
        let listings = self.listings.0.lock();
        nodes.retain(|peer| listings.get(peer).is_some_and(|listing| listing.is_leaving));
        drop(listings);
        nodes.extend(self.registry.is_leaving().then(|| self.site.me().clone()));
        nodes.sort();
        nodes
    }

    fn without_leavers(&self, mut peers: Vec<NodeName>) -> Vec<NodeName> {
        let leavers = self.leavers();
        peers.retain(|peer| !leavers.contains(peer));
        peers
    }

    /// The pushed states with fewer holders in reach than the site could give them.
    pub(super) fn short_of_copies(&self) -> Vec<StateInfo> {
        let stays = usize::from(!self.registry.is_leaving());
        let wanted = (stays + self.without_leavers(self.site.members()).len()).clamp(1, 2);
        let is_pushed =
            |entry: &RegistryEntry| !(entry.record.is_from_cloud || entry.record.is_removed());
        let records = self.registry.select(is_pushed).into_iter().map(|entry| entry.record);
        let short = records.filter(|record| self.holders(record.serial()).len() < wanted);
        short.map(|record| self.describe(record.name.clone(), &record)).collect()
    }

    /// The peers that had at least this much of a state when they were last asked.
    pub(super) fn peers_with(&self, serial: Serial, least: Holding) -> Vec<NodeName> {
        let listings = self.listings.0.lock();
        let having = listings.iter().filter(|(_, listing)| listing.holding_of(serial) >= least);
        having.map(|(peer, _)| peer.clone()).collect()
    }

    /// The nodes, this one too, that have a state durably and are not leaving.
    pub(super) fn holders(&self, serial: Serial) -> Vec<NodeName> {
        let mut holders = self.peers_with(serial, Holding::Held);
        if self.registry.holding_of(serial) == Holding::Held && !self.registry.is_leaving() {
            holders.push(self.site.me().clone());
        }
        holders.sort();
        holders
    }

    /// The site's states that are `wanted`, each once, in their order of precedence.
    pub(super) fn records(&self, wanted: impl Fn(&StateRecord) -> bool) -> Vec<StateRecord> {
        let is_wanted = |entry: &RegistryEntry| !entry.record.is_removed() && wanted(&entry.record);
        let mut entries = self.registry.select(is_wanted);
        // The registry has every pushed state, but only this node's own states from the VM origin.
        for listing in self.listings.0.lock().values() {
            entries.extend(
                listing.entries.iter().filter(|e| e.record.is_from_cloud && is_wanted(e)).cloned(),
            );
        }
        let mut records: Vec<_> = entries.into_iter().map(|entry| entry.record).collect();
        records.sort_by_key(StateRecord::precedence);
        records.dedup_by_key(|record| record.serial());
        records
    }

    /// The states that a name stands for, which all have the same contents.
    pub(super) fn by_name(&self, name: &str) -> Option<Vec<StateRecord>> {
        let plain = name.rsplit_once('+').map_or(name, |(plain, _)| plain);
        group(self.records(|record| record.name == name || record.name == plain)).remove(name)
    }

    fn named(&self) -> BTreeMap<String, Vec<StateRecord>> {
        group(self.records(|_| true))
    }

    pub(super) fn describe(&self, name: String, record: &StateRecord) -> StateInfo {
        StateInfo {
            name,
            parent: Some(record.parent.clone()).filter(|parent| !parent.is_empty()),
            files: record.files.clone(),
            created_millis: record.created_millis,
            is_from_cloud: record.is_from_cloud,
            holders: self.holders(record.serial()).iter().map(ToString::to_string).collect(),
        }
    }
}

/// Groups records by the name that clients see. During a partition, each half of a site may have
/// accepted a push of one name. Both are users' data, so the later one is kept as `NAME+SERIAL`.
fn group(records: Vec<StateRecord>) -> BTreeMap<String, Vec<StateRecord>> {
    let mut named = BTreeMap::<String, Vec<StateRecord>>::new();
    for record in records {
        let name = match named.get(&record.name) {
            Some(first) if !first[0].has_contents_of(&record) => {
                format!("{}+{:08x}", record.name, record.serial().0 as u32)
            }
            _ => record.name.clone(),
        };
        named.entry(name).or_default().push(record);
    }
    named
}

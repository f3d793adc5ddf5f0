//! Which states the site has, and on which nodes.

use std::{collections::BTreeMap, sync::Arc};

use futures_util::future::join_all;

use super::{
    States,
    peer::{Call, Sync},
    record::{Record, Serial},
    registry::{Entry, Share},
};
use crate::{
    NodeName,
    vm_state::{Fault, FileInfo, StateName, error::Result},
};

const ASKED_IN_A_ROUND: usize = 3;

/// A node's whole registry.
#[derive(Clone, PartialEq, prost::Message)]
pub(super) struct Listing {
    #[prost(fixed64, tag = "1")]
    pub(super) version: u64,
    /// Sorted by serial.
    #[prost(message, repeated, tag = "2")]
    pub(super) entries: Vec<Entry>,
}

impl Listing {
    fn share_of(&self, serial: Serial) -> Share {
        let at = self.entries.binary_search_by_key(&serial, |entry| entry.record.serial());
        at.map_or(Share::Nothing, |at| self.entries[at].share())
    }
}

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

impl States {
    /// Every state of the site, by name.
    pub async fn list(self: &Arc<Self>) -> Result<Vec<StateInfo>> {
        self.sync().await?;
        Ok(self.named().into_iter().map(|(name, same)| self.describe(name, &same[0])).collect())
    }

    /// Deletes a pushed state, or drops the site's copies of one from the cloud. Returns the
    /// members that could not be told, and will do so when contact returns.
    pub async fn remove(self: &Arc<Self>, name: &StateName) -> Result<Vec<String>> {
        self.sync().await?;
        let missing = || Fault::NotFound.because(format_args!("the site has no state {name}"));
        let same = self.named().remove(name.as_str()).ok_or_else(missing)?;
        let (cached, pushed): (Vec<_>, Vec<_>) = same.into_iter().partition(|r| r.is_from_cloud);
        let news = Sync {
            records: pushed.iter().map(|record| record.removed(self.host.clock.now())).collect(),
            dropped: cached.iter().map(|record| record.serial().0).collect(),
            ..Sync::default()
        };
        self.hear(news.clone()).await?;
        let told = self.tell_all(news).await;
        let missed = self.host.purges.members().into_iter().filter(|member| !told.contains(member));
        Ok(missed.map(|member| member.to_string()).collect())
    }

    /// Learns what every reachable peer has.
    pub(super) async fn sync(self: &Arc<Self>) -> Result<()> {
        self.ready().await?;
        self.host.linked_up().await;
        self.tell_all(Sync::default()).await;
        Ok(())
    }

    /// Like [`sync`](Self::sync), but of the peers whose listings are at hand, only a few are asked
    /// in each `round`. So an idle node's traffic does not grow with the site.
    pub(super) async fn sync_in_turn(self: &Arc<Self>, round: usize) {
        self.host.linked_up().await;
        let mut resting = self.peers();
        resting.retain(|peer| self.listings.lock().contains_key(peer));
        let first = round * ASKED_IN_A_ROUND % resting.len().max(1);
        resting.rotate_left(first);
        self.tell_all_but(resting.get(ASKED_IN_A_ROUND..).unwrap_or_default(), Sync::default())
            .await;
    }

    /// Gives every reachable peer `news`, and takes its listing. Returns those that have answered.
    pub(super) async fn tell_all(self: &Arc<Self>, news: Sync) -> Vec<NodeName> {
        self.tell_all_but(&[], news).await
    }

    async fn tell_all_but(self: &Arc<Self>, resting: &[NodeName], news: Sync) -> Vec<NodeName> {
        let mut peers = self.peers();
        peers.retain(|peer| !resting.contains(peer));
        let told = join_all(peers.iter().map(|peer| self.tell(peer, news.clone()))).await;
        let told: Vec<_> = peers
            .into_iter()
            .zip(told)
            .filter_map(|(peer, told)| told.ok().map(|()| peer))
            .collect();
        self.listings.lock().retain(|peer, _| told.contains(peer) || resting.contains(peer));
        told
    }

    async fn tell(self: &Arc<Self>, peer: &NodeName, news: Sync) -> Result<()> {
        let known = self.listings.lock().get(peer).cloned();
        let call =
            Call::Sync(Sync { known: known.as_ref().map(|listing| listing.version), ..news });
        let listing = match self.call(peer, call).await?.listing {
            Some(listing) => {
                let records = listing.entries.iter().map(|entry| entry.record.clone()).collect();
                self.hear(Sync { records, ..Sync::default() }).await?;
                Some(Arc::new(listing))
            }
            None => known,
        };
        self.listings.lock().extend(listing.map(|listing| (peer.clone(), listing)));
        Ok(())
    }

    pub(super) async fn hear(self: &Arc<Self>, Sync { records, dropped, .. }: Sync) -> Result<()> {
        if records.is_empty() && dropped.is_empty() {
            return Ok(());
        }
        self.on_disk(move |states| {
            let mut frees = states.registry.learn(records.iter())?;
            for serial in dropped {
                frees |= states.registry.drop_cached(Serial(serial));
                states.cloud.as_ref().inspect(|cloud| cloud.forget());
            }
            if frees {
                states.shelf.collect_soon.notify_one();
            }
            Ok(())
        })
        .await
    }

    pub(super) fn is_alone(&self) -> bool {
        self.host.purges.members().is_empty() && self.peers().is_empty()
    }

    /// Whether every member answered when the site was last asked.
    pub(super) fn has_heard_all(&self) -> bool {
        let members = self.host.purges.members();
        let listings = self.listings.lock();
        members.iter().all(|member| listings.contains_key(member))
    }

    pub(super) fn peers(&self) -> Vec<NodeName> {
        self.host.peers.reachable().iter().map(|peer| peer.name.clone()).collect()
    }

    /// The peers that had at least this `share` of a state when they were last asked.
    pub(super) fn peers_with(&self, serial: Serial, share: Share) -> Vec<NodeName> {
        let listings = self.listings.lock();
        let having = listings.iter().filter(|(_, listing)| listing.share_of(serial) >= share);
        having.map(|(peer, _)| peer.clone()).collect()
    }

    /// The nodes, this one too, that have a state durably.
    pub(super) fn holders(&self, serial: Serial) -> Vec<NodeName> {
        let mut holders = self.peers_with(serial, Share::Held);
        let is_held = self.registry.get(serial).is_some_and(|entry| entry.share() == Share::Held);
        holders.extend(is_held.then(|| self.host.me.name.clone()));
        holders.sort();
        holders
    }

    /// The site's states that are `wanted`, each once, in their order of precedence.
    pub(super) fn records(&self, wanted: impl Fn(&Record) -> bool) -> Vec<Record> {
        let is_wanted = |entry: &Entry| !entry.record.is_removed() && wanted(&entry.record);
        let mut entries = self.registry.select(is_wanted);
        for listing in self.listings.lock().values() {
            entries.extend(
                listing.entries.iter().filter(|e| e.record.is_from_cloud && is_wanted(e)).cloned(),
            );
        }
        let mut records: Vec<_> = entries.into_iter().map(|entry| entry.record).collect();
        records.sort_by_key(Record::precedence);
        records.dedup_by_key(|record| record.serial());
        records
    }

    /// The states that a name stands for, which all have the same contents.
    pub(super) fn by_name(&self, name: &str) -> Option<Vec<Record>> {
        let plain = name.rsplit_once('+').map_or(name, |(plain, _)| plain);
        group(self.records(|record| record.name == name || record.name == plain)).remove(name)
    }

    fn named(&self) -> BTreeMap<String, Vec<Record>> {
        group(self.records(|_| true))
    }

    pub(super) fn describe(&self, name: String, record: &Record) -> StateInfo {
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

/// Two halves of a site may each have had a push of one name. Both are users' data, so the later
/// goes on under the name and a part of its serial.
fn group(records: Vec<Record>) -> BTreeMap<String, Vec<Record>> {
    let mut named = BTreeMap::<String, Vec<Record>>::new();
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

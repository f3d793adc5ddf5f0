//! Finds the site's best dictionary for an object, on whichever node it is, and reads it.
//!
//! Only its hash is needed to offer it. Its bytes are read once a difference has come.

use std::{cmp::Reverse, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::future::join_all;
use http::{HeaderValue, header};
use prost::Message;
use tokio::{sync::Semaphore, time::timeout};
use wildmatch::WildMatch;

use super::{
    codec::{self, Dictionary, Hash},
    fields::{PlainBody, told_of_dictionary},
    similar::SimilarNames,
};
use crate::{
    Clock, Key, NodeName,
    consistency::{Head, MAX_DICTIONARY, is_dictionary},
    fill::Fills,
    machine::spawn_blocking,
    store::{Store, Stored},
    upstream::Site,
    wire::{DictionaryAnswer, DictionaryCall, DictionaryFacts},
};

/// The most peers that are asked what they have.
const MAX_ASKED: usize = 16;

/// How many dictionaries are read or hashed at a time, since each is in memory whole.
const READS_AT_ONCE: usize = 2;

/// A new version takes its dictionary's place in the store, while other requests may have offered
/// that too. So those that have just been used are kept a little longer.
const RECENT_BYTES: u64 = 2 * MAX_DICTIONARY;
const RECENT_FOR: Duration = Duration::from_secs(30);

/// A client may have a body, and ask for the next, before the store has it. That waits so long.
const STORE_PATIENCE: Duration = Duration::from_millis(200);

/// The likeness of an earlier version of the very object. It is one more in the same variant.
const SAME_NAME: u32 = 1 << 16;

pub(crate) struct Dictionaries {
    store: Arc<Store>,
    fills: Arc<Fills>,
    site: Arc<Site>,
    similar: SimilarNames,
    recent: moka::sync::Cache<Hash, Dictionary>,
    reads: Semaphore,
    clock: Clock,
}

/// A dictionary that can be offered.
pub(super) struct Candidate {
    pub(super) hash: Hash,
    pub(super) facts: DictionaryFacts,
    /// `None` for this node.
    holder: Option<NodeName>,
}

impl Dictionaries {
    pub(crate) fn new(store: Arc<Store>, fills: Arc<Fills>, site: Arc<Site>, clock: Clock) -> Self {
        let recent = moka::sync::Cache::builder()
            .max_capacity(RECENT_BYTES)
            .eviction_policy(moka::policy::EvictionPolicy::lru())
            .weigher(|_, it: &Dictionary| 256 + it.bytes.len() as u32)
            .time_to_live(RECENT_FOR);
        Self {
            recent: recent.build(),
            store,
            fills,
            site,
            similar: SimilarNames::new(),
            reads: Semaphore::new(READS_AT_ONCE),
            clock,
        }
    }

    /// Makes a stored copy known to the search for similar names, if it is a dictionary.
    pub(crate) fn note(&self, head: &Head) {
        if is_dictionary(head) {
            self.similar.note(&head.name);
        }
    }

    /// The most like `key`, and of those the one that the origin has confirmed last. `variant` is
    /// that of the stale copy, if there is one.
    pub(super) async fn best(
        &self,
        key: &Key,
        variant: u64,
        asks_peers: bool,
    ) -> Option<Candidate> {
        let call = DictionaryCall { name: key.name().into(), variant, hash: Bytes::new() };
        let own = self.describe(&call).await;
        let mut peers = Vec::new();
        if asks_peers {
            peers = self.holders_of(key);
            // Any node may have a similar one, but that is no match for an earlier version.
            if own.as_ref().is_none_or(|own| own.likeness < SAME_NAME) {
                let others =
                    self.site.homes(key.hash()).into_iter().filter(|it| !peers.contains(it));
                peers.extend(others.filter(|it| *it != self.site.me().name).collect::<Vec<_>>());
            }
        }
        let ask = async |peer: NodeName| (self.ask(&peer, &call).await.facts, Some(peer));
        let theirs = join_all(peers.into_iter().take(MAX_ASKED).map(ask)).await;
        let candidate = |(facts, holder): (Option<DictionaryFacts>, _)| {
            let facts = facts?;
            Some(Candidate { hash: facts.hash[..].try_into().ok()?, facts, holder })
        };
        let all: Vec<_> = [(own, None)].into_iter().chain(theirs).filter_map(candidate).collect();
        let best =
            all.iter().min_by_key(|it| (Reverse(it.facts.likeness), it.facts.held_millis))?.hash;
        // This node comes first, if it has the same.
        all.into_iter().find(|it| it.hash == best)
    }

    /// `None` if it has gone since it was offered, or is damaged.
    pub(super) async fn read(
        &self,
        Candidate { hash, facts, holder }: &Candidate,
    ) -> Option<Dictionary> {
        let found = match holder {
            Some(peer) => {
                self.read_from(peer, &facts.name, hash).await.or_else(|| self.recent.get(hash))?
            }
            None => self.read_here(&facts.name, hash).await?,
        };
        // A copy, since the bytes may hold on to the store's space or a peer's buffers.
        let bytes = Bytes::copy_from_slice(&found.bytes);
        self.recent.insert(*hash, Dictionary { bytes, ..found });
        Some(found)
    }

    /// The body with this `hash` under `key`, from any node.
    pub(super) async fn read_anywhere(&self, key: &Key, hash: &Hash) -> Option<Dictionary> {
        let mut found = self.read_here(key.name(), hash).await;
        for peer in self.holders_of(key).iter().take(MAX_ASKED) {
            if found.is_none() {
                found = self.read_from(peer, key.name(), hash).await;
            }
        }
        found
    }

    /// Whether this node has a dictionary under `key`, or a peer seems to.
    pub(super) async fn is_anywhere(&self, key: &Key) -> bool {
        !self.stored(key.name()).await.is_empty() || self.site.is_held(key.hash()) == Some(true)
    }

    /// Answers a peer's `call`.
    pub(crate) async fn answer(&self, call: Bytes) -> Bytes {
        let call = DictionaryCall::decode(call).unwrap_or_default();
        let mut answer = DictionaryAnswer::default();
        match Hash::try_from(&call.hash[..]) {
            Ok(hash) => answer.body = self.read_here(&call.name, &hash).await.map(|it| it.bytes),
            Err(_) => answer.facts = self.describe(&call).await,
        }
        answer.encode_to_vec().into()
    }

    /// The home is among them, as it may have a copy that is too new for the digests.
    fn holders_of(&self, key: &Key) -> Vec<NodeName> {
        let leads = self.site.leads(key.hash());
        let mut holders = [leads.likely, leads.unknown].concat();
        holders.extend(self.site.home(key.hash()).filter(|home| !holders.contains(home)));
        holders
    }

    async fn ask(&self, peer: &NodeName, call: &DictionaryCall) -> DictionaryAnswer {
        let answer = self.site.call_dictionaries(peer, call.encode_to_vec().into()).await;
        answer.ok().and_then(|answer| DictionaryAnswer::decode(answer).ok()).unwrap_or_default()
    }

    async fn read_from(&self, peer: &NodeName, name: &str, hash: &Hash) -> Option<Dictionary> {
        let call =
            DictionaryCall { name: name.into(), variant: 0, hash: Bytes::copy_from_slice(hash) };
        let body = self.ask(peer, &call).await.body?;
        spawn_blocking(|| Dictionary::new(body)).await.ok().filter(|it| it.hash == *hash)
    }

    /// This node's best.
    async fn describe(
        &self,
        DictionaryCall { name, variant, .. }: &DictionaryCall,
    ) -> Option<DictionaryFacts> {
        let in_variant = |it: &Stored| u32::from(it.entry.slot.variant == *variant);
        let mut all: Vec<_> = self
            .stored(name)
            .await
            .into_iter()
            .map(|it| (SAME_NAME + in_variant(&it), it))
            .collect();
        if all.is_empty() {
            for (other, likeness) in self.similar.like(name) {
                let stored = self.stored(&other).await.into_iter();
                all.extend(
                    stored.filter(|it| is_meant_for(&it.head, name)).map(|it| (likeness, it)),
                );
            }
        }
        let (likeness, best) =
            all.into_iter().max_by_key(|(likeness, it)| (*likeness, it.head.arrival.at))?;
        let hash = match PlainBody::of(&best.head.headers) {
            Some(told) => told.hash,
            None => self.plain_body(&best).await?.hash,
        };
        Some(DictionaryFacts {
            name: best.head.name.to_string(),
            hash: Bytes::copy_from_slice(&hash),
            likeness,
            held_millis: self.clock.now().since(best.head.arrival.at).as_millis() as u64,
            id: told_of_dictionary(&best.head.headers, "id").unwrap_or_default(),
        })
    }

    async fn read_here(&self, name: &str, hash: &Hash) -> Option<Dictionary> {
        for stored in self.stored(name).await {
            if PlainBody::of(&stored.head.headers).is_none_or(|told| told.hash == *hash)
                && let Some(found) = self.plain_body(&stored).await.filter(|it| it.hash == *hash)
            {
                return Some(found);
            }
        }
        self.recent.get(hash)
    }

    async fn stored(&self, name: &str) -> Vec<Stored> {
        let key = Key::named(name).hash();
        _ = timeout(STORE_PATIENCE, self.fills.table.settled(key)).await;
        let mut stored = self.store.dictionaries(key).await;
        stored.retain(|stored| *stored.head.name == *name);
        stored
    }

    async fn plain_body(&self, stored: &Stored) -> Option<Dictionary> {
        let _turn = self.reads.acquire().await.ok()?;
        let body = stored.entry.read(&(0..stored.head.length?)).await?;
        let coding = stored.head.headers.get(header::CONTENT_ENCODING).cloned();
        let decode =
            move || codec::without_coding(body, coding.as_ref().map(HeaderValue::as_bytes));
        spawn_blocking(|| decode().map(Dictionary::new)).await.ok()?
    }
}

/// Whether the origin takes `dictionary` for the key `name`. Of the patterns that it may state for
/// that, those are understood that have only `*` in them.
fn is_meant_for(dictionary: &Head, name: &str) -> bool {
    let Some(pattern) = told_of_dictionary(&dictionary.headers, "match") else { return true };
    let own = Key::url_in(&dictionary.name).split('?').next().unwrap_or_default();
    let base = match pattern.as_bytes() {
        [b'/', ..] => Key::root_in(own),
        _ if pattern.contains("://") => "",
        _ => own.rfind('/').map_or("", |at| &own[..=at]),
    };
    let without_query = |url: &'_ str| url.split('?').next().unwrap_or_default().to_owned();
    WildMatch::new(&without_query(&[base, &pattern].concat()))
        .matches(&without_query(Key::url_in(name)))
}

//! Spreads an object that is too large for a node over the site, slice by slice.
//!
//! Each slice has a keeper, by rendezvous hashing. The node that gets the object from the origin
//! hands each slice to its keeper as it passes, so the object still crosses the link in one reply.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use prost::Message;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Cache, Role, lookup::Need};
use crate::{
    Answer, Ask, NodeName, Request,
    consistency::{
        Arrival, Head,
        purge::{Mark, Positions, PurgeStatus},
    },
    store::{decode_head, encode_head},
    types::{Asker, Claim, KeyHash, Rank, SLICE},
    wire::Parcel,
};

/// How many nodes are offered a slice, before it is let go.
const MAX_OFFERS: usize = 3;

impl Cache {
    /// Whether this node needs its peers to keep the object of `head`.
    pub(super) fn cannot_hold(&self, head: &Head) -> bool {
        exceeds(head, self.me.capacity.bytes()) && !self.peers.reachable().is_empty()
    }

    /// Whether the object is too large for some node, which may then have spread it.
    pub(super) fn may_be_spread(&self, head: &Head) -> bool {
        let capacities = || {
            self.peers.reachable().iter().map(|peer| peer.capacity.bytes()).filter(|&c| c > 0).min()
        };
        head.length > Some(SLICE)
            && (self.cannot_hold(head) || capacities().is_some_and(|least| exceeds(head, least)))
    }

    /// The version that `need` lacks slices of, if they are to be asked of their keepers.
    pub(super) fn spread_version<'a>(&self, need: &'a Need, role: Role) -> Option<&'a Arc<Head>> {
        need.version.as_ref().filter(|head| role == Role::Client && self.may_be_spread(head))
    }

    /// The nodes that should have a slice: its keeper, then the keeper if that were full, and so on.
    pub(super) fn keepers_of(&self, key: KeyHash, number: u64) -> Vec<NodeName> {
        self.homes(KeyHash(xxh3_64_with_seed(&number.to_le_bytes(), key.0)))
    }

    /// Has some node keep a slice, from a fetch that began at `mark`.
    pub(super) async fn scatter(
        self: &Arc<Self>,
        request: &Request,
        head: &Arc<Head>,
        number: u64,
        slice: Bytes,
        mark: Mark,
    ) {
        // Taken first, so that they include nothing which the check has not.
        let heeded = self.purges.positions().to_bytes();
        let Some(encoded) =
            encode_head(head).filter(|_| self.purges.judge(head, mark) == PurgeStatus::Clear)
        else {
            return;
        };
        let age_millis = head.age(self.clock.now()).as_millis() as u64;
        let parcel =
            Parcel { head: encoded.into(), age_millis, heeded, number, slice: slice.clone() };
        for keeper in self.keepers_of(request.key.hash(), number).into_iter().take(MAX_OFFERS) {
            let is_kept = if keeper == self.me.name {
                self.keep_slice(request, head, number, slice.clone(), mark).await
            } else {
                let ask = Ask::Store { parcel: parcel.encode_to_vec().into() };
                matches!(self.peers.ask(&keeper, ask, request).await, Ok(Answer::Holders(named)) if !named.is_empty())
            };
            if is_kept {
                break;
            }
        }
    }

    /// Keeps the slice that a peer has sent. False if it does not.
    pub(super) async fn accept(self: &Arc<Self>, request: &Request, parcel: Bytes) -> bool {
        let Ok(Parcel { head, age_millis, heeded, number, slice }) = Parcel::decode(parcel) else {
            return false;
        };
        let Some(mut head) = decode_head(head) else { return false };
        head.arrival = Arrival { at: self.clock.now(), age: Duration::from_millis(age_millis) };
        let head = Arc::new(head);
        let (mark, heeded) = (self.purges.mark(), Positions::from_bytes(heeded));
        let left = head.length.and_then(|length| length.checked_sub(number.checked_mul(SLICE)?));
        left.is_some_and(|left| left.min(SLICE) == slice.len() as u64 && !slice.is_empty())
            && head.is_resumable()
            && head.is_storable(request)
            && self.purges.were_heeded(&heeded, mark, &request.key, &head.headers)
            // Copied, or it would keep the whole message alive.
            && self.keep_slice(request, &head, number, Bytes::copy_from_slice(&slice), mark).await
    }

    async fn keep_slice(
        self: &Arc<Self>,
        request: &Request,
        head: &Arc<Head>,
        number: u64,
        slice: Bytes,
        mark: Mark,
    ) -> bool {
        let (key, span) = (request.key.hash(), number * SLICE..number * SLICE + slice.len() as u64);
        let entry = {
            let _turn = self.fills.turn_to_store(key).await;
            match self.store.find_version(request, head).await {
                Some(stored) if stored.is_fresh(request, self.clock.now()) => stored.entry,
                Some(stored) => {
                    self.store.set_head(&stored.entry, head, mark).await;
                    stored.entry
                }
                None => {
                    let copy = self.store.candidate(key, head, slice.len() as u64, Rank::Primary);
                    self.store.note_visit(
                        copy,
                        &Request { asker: Some(Asker::Client), ..request.clone() },
                    );
                    let entry = self.store.begin(copy.slot, Claim::Earned, None);
                    if !self.store.enter(&entry, copy, head, mark) {
                        return false;
                    }
                    entry
                }
            }
        };
        let is_kept = entry.first_gap(&span).is_none()
            || self.store.add_slice(&entry, span.start, slice).await;
        self.store.commit(&entry).await;
        is_kept
    }
}

/// Only slices that a validator can prove to belong together are of use apart.
fn exceeds(head: &Head, capacity: u64) -> bool {
    // Its head and its slices' bookkeeping need room too.
    head.is_resumable()
        && head.length.is_some_and(|length| length > SLICE && length + length / 128 > capacity)
}

//! Spreads an object that is too large for a node over the site, slice by slice.
//!
//! Each slice has a keeper, by rendezvous hashing. The node that gets the object from the origin
//! hands each slice to its keeper as it passes, so the object still crosses the link in one reply.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use prost::Message;

use super::KeyLocks;
use crate::{
    Clock, Request,
    consistency::{
        Arrival, Head,
        purge::{Mark, Positions, PurgeStatus, Purges},
    },
    store::{Entry, Store, decode_head, encode_head},
    types::{Asker, Claim, Rank, SLICE},
    upstream::Site,
    wire::Parcel,
};

/// How many nodes are offered a slice, before it is let go.
const MAX_OFFERS: usize = 3;

pub(crate) struct Spreader {
    store: Arc<Store>,
    locks: Arc<KeyLocks>,
    site: Arc<Site>,
    purges: Arc<Purges>,
    clock: Clock,
}

impl Spreader {
    pub(super) fn new(
        store: Arc<Store>,
        locks: Arc<KeyLocks>,
        site: Arc<Site>,
        purges: Arc<Purges>,
        clock: Clock,
    ) -> Self {
        Self { store, locks, site, purges, clock }
    }

    /// Has some node keep a slice, from a fetch that began at `mark`.
    pub(super) async fn place(
        &self,
        request: &Request,
        head: &Arc<Head>,
        number: u64,
        slice: Bytes,
        mark: Mark,
    ) {
        // Read before the check, so that the parcel claims no purge which the check has missed.
        let heeded = self.purges.positions().to_bytes();
        if self.purges.judge(head, mark) != PurgeStatus::Clear {
            return;
        }
        let Some(encoded) = encode_head(head) else { return };
        let age_millis = head.age(self.clock.now()).as_millis() as u64;
        let parcel =
            Parcel { head: encoded.into(), age_millis, heeded, number, slice: slice.clone() };
        let keepers = self.site.keepers_of(request.key.hash(), number);
        for keeper in keepers.into_iter().take(MAX_OFFERS) {
            let is_kept = if keeper == self.site.me().name {
                self.keep(request, head, number, slice.clone(), mark).await
            } else {
                self.site.hand_over(&keeper, request, parcel.encode_to_vec().into()).await
            };
            if is_kept {
                break;
            }
        }
    }

    /// Keeps the slice that a peer has sent. False if it does not.
    pub(crate) async fn accept(&self, request: &Request, parcel: Bytes) -> bool {
        let Ok(Parcel { head, age_millis, heeded, number, slice }) = Parcel::decode(parcel) else {
            return false;
        };
        let Some(mut head) = decode_head(head) else { return false };
        head.arrival = Arrival { at: self.clock.now(), age: Duration::from_millis(age_millis) };
        let head = Arc::new(head);
        let mark = self.purges.mark();
        let heeded = Positions::from_bytes(heeded);
        let left = head.length.and_then(|length| length.checked_sub(number.checked_mul(SLICE)?));
        left.is_some_and(|left| left.min(SLICE) == slice.len() as u64 && !slice.is_empty())
            && head.is_resumable()
            && head.is_storable(request)
            && self.purges.were_heeded(&heeded, mark, &request.key, &head.headers)
            // Copied, or it would keep the whole message alive.
            && self.keep(request, &head, number, Bytes::copy_from_slice(&slice), mark).await
    }

    async fn keep(
        &self,
        request: &Request,
        head: &Arc<Head>,
        number: u64,
        slice: Bytes,
        mark: Mark,
    ) -> bool {
        let bytes = slice.len() as u64;
        let Some(entry) = self.entry_for(request, head, bytes, mark).await else { return false };
        let span = number * SLICE..number * SLICE + bytes;
        let is_kept = entry.first_gap(&span).is_none()
            || self.store.add(&entry, span.start, slice, head.length).await;
        self.store.commit(&entry).await;
        is_kept
    }

    /// The entry that has other slices of this version, or else a new one with room for `bytes`.
    async fn entry_for(
        &self,
        request: &Request,
        head: &Arc<Head>,
        bytes: u64,
        mark: Mark,
    ) -> Option<Arc<Entry>> {
        let key = request.key.hash();
        let _turn = self.locks.lock(key).await;
        if let Some(stored) = self.store.find_version(request, head).await {
            if !stored.is_fresh(request, self.clock.now()) {
                self.store.set_head(&stored.entry, head, mark).await;
            }
            return Some(stored.entry);
        }
        let copy = self.store.candidate(key, head, bytes, Rank::Primary);
        self.store.note_visit(copy, &Request { asker: Some(Asker::Client), ..request.clone() });
        let entry = self.store.begin(copy.slot, Claim::Earned, None);
        self.store.enter(&entry, copy, head, mark).then_some(entry)
    }
}

//! Moves the body of a fill into its window and the store.

use std::{ops::Range, sync::Arc};

use futures_util::TryStreamExt;
use tokio::{sync::OwnedSemaphorePermit, time::Instant};

use super::{
    Role,
    fill::{Running, Shared, Verdict},
    loans::MORSEL,
};
use crate::{
    ByteStream, Error, Source,
    consistency::{Digests, Head, StoreOutcome},
    replacement::Candidate,
    store::{Entry, Stored},
    types::{Claim, Forward, Rank, SLICE},
};

/// A body, and how the node came by it.
pub(super) struct Supply {
    pub(super) body: ByteStream,
    pub(super) source: Source,
    /// It comes straight from there, and not through a peer.
    pub(super) is_from_origin: bool,
    pub(super) rank: Rank,
    pub(super) if_stored: Forward,
}

struct Pump<'a> {
    running: &'a Running,
    head: &'a Arc<Head>,
    rank: Rank,
    /// What takes the body, for as long as the store has room.
    entry: Option<Arc<Entry>>,
    is_new: bool,
    /// Without a length nobody can tell what an object is worth. It is offered to the store only
    /// once its first slice is here, which for most is all of it.
    awaits_offer: bool,
    /// The sealed slice can be read back from the store, so the window need not wait for readers.
    sealed_is_stored: bool,
    /// The store did not take the last whole slice, so only readers are a reason to go on.
    store_failed: bool,
    /// The object is too large for this node, and its slices go to their keepers.
    scatters: bool,
    /// For a body that only passes through: the loan of whole slices, if there was one to be had.
    loan: Option<Option<OwnedSemaphorePermit>>,
}

impl Running {
    /// Shares an object that may be stored, whose bytes `span` are about to come.
    pub(super) async fn pump(&self, head: Arc<Head>, span: Range<u64>, supply: Supply) {
        let Supply { body, source, is_from_origin, rank, if_stored } = supply;
        let (store, window) = (&self.cache.store, &self.fill.window);
        let (time_to_head, head_at, start) =
            (self.fill.began.elapsed(), Instant::now(), span.start);
        let awaits_offer = head.length.is_none();
        // One slice is asked of its keeper, which stores it as usual.
        let is_too_large = self.cache.cannot_hold(&head)
            && (span.end - start > SLICE || self.fill.role == Role::Client);
        let mut pump = Pump {
            scatters: is_too_large && is_from_origin,
            running: self,
            head: &head,
            rank,
            entry: None,
            is_new: true,
            awaits_offer,
            sealed_is_stored: true,
            store_failed: false,
            loan: None,
        };
        let copy = pump.candidate(if awaits_offer { 0 } else { span.end - start });
        if !is_too_large {
            pump.find_entry(copy, &span).await;
        }

        let (entry, forward) =
            (pump.entry.clone(), if pump.entry.is_some() { if_stored } else { Forward::Fetched });
        window.begin(span.clone());
        self.announce(Verdict::Shared(Shared {
            head: head.clone(),
            entry: entry.clone(),
            copy,
            span: span.clone(),
            source,
            is_from_origin,
            forward,
        }));

        let copied = pump.copy(body, span).await;
        // Only a body that is stored moves at the sender's pace.
        let timed = pump
            .entry
            .as_ref()
            .and(copied.as_ref().ok())
            .map(|end| (end - start, head_at.elapsed()));
        store.note_fetch(source == Source::Origin, time_to_head, timed);
        if let Some(entry) = &entry {
            match copied {
                Ok(length) if head.length.is_none() && pump.entry.is_some() => {
                    store.set_head(entry, &head.with_length(length), self.fill.mark()).await;
                }
                // Nothing shows which part of it is wrong, or that any is right.
                Err(_) if !is_from_origin && Digests::of(head.status, &head.headers).is_some() => {
                    store.remove(entry)
                }
                // What a peer sent before it failed is good, and the rest can be added to it.
                Err(Error::Peer(_)) if head.is_resumable() && !pump.store_failed => {}
                Err(_) if pump.is_new => store.remove(entry),
                _ => {}
            }
            store.commit(entry).await;
        }
        if copied == Err(Error::Corrupt) {
            // So that the next requests ask the origin, and not that peer again.
            self.cache.fills.set_uncacheable(&self.fill.request, true);
        }
        if copied.is_ok() && is_from_origin && start == 0 {
            self.cache.paths.note(&self.fill.request, &head, self.fill.mark());
        }
        let fate = match (&copied, &pump.entry) {
            (Ok(_), Some(_)) => StoreOutcome::Stored,
            _ if is_too_large => StoreOutcome::TooLarge,
            _ if self.is_void(&head) => StoreOutcome::PurgedMeanwhile,
            (_, None) => StoreOutcome::NotWorthIt,
            (Err(_), _) => StoreOutcome::Failed,
        };
        self.cache.fates.note(copy.slot.key, fate);
        window.finish(copied.map(drop));
    }
}

impl Pump<'_> {
    fn candidate(&self, bytes: u64) -> Candidate {
        let Running { cache, fill, .. } = self.running;
        cache.store.candidate(fill.request.key.hash(), self.head, bytes, self.rank)
    }

    /// Takes the entry that has other slices of this version, or else a new one.
    async fn find_entry(&mut self, copy: Candidate, span: &Range<u64>) {
        let (Running { cache, fill, .. }, head) = (self.running, self.head);
        // Fills of different ranges must end up in one entry, and not replace each other's.
        let _turn = cache.fills.turn_to_store(copy.slot.key).await;
        if self.running.is_void(head) {
            return;
        }
        if let Some(Stored { entry, .. }) = cache.store.find_version(&fill.request, head).await {
            cache.store.note_visit(copy, &fill.request);
            cache.store.set_head(&entry, head, fill.mark()).await;
            cache.store.reserve(&entry, span);
            (self.entry, self.is_new) = (Some(entry), false);
            return;
        }
        self.entry = Some(cache.store.begin(
            copy.slot,
            self.claim(),
            head.useless_from(&fill.request.rules),
        ));
        if !self.awaits_offer {
            self.offer(copy);
        }
    }

    fn claim(&self) -> Claim {
        let Running { cache, fill, .. } = self.running;
        // A primary copy also answers the other nodes, taken to be about as busy as this one.
        let nodes = if self.rank == Rank::Primary { 1 + cache.peers.reachable().len() } else { 1 };
        match (fill.request.claim, self.head.popularity()) {
            (Claim::Earned, Some(share)) => Claim::Expected(share.get() as f32 * nodes as f32),
            (claim, _) => claim,
        }
    }

    fn offer(&mut self, copy: Candidate) {
        let (Running { cache, fill, .. }, Some(entry)) = (self.running, &self.entry) else {
            return;
        };
        cache.store.note_visit(copy, &fill.request);
        if self.running.is_void(self.head)
            || !cache.store.enter(entry, copy, self.head, fill.mark())
        {
            cache.store.remove(entry);
            self.entry = None;
        }
    }

    /// Moves the body, and returns where it ended. A body that is being stored moves at the
    /// sender's pace, and any other at that of its readers.
    async fn copy(&mut self, mut body: ByteStream, span: Range<u64>) -> Result<u64, Error> {
        let (mut at, known) = (span.start, self.head.length.is_some());
        while let Some(mut chunk) = body.try_next().await? {
            at += chunk.len() as u64;
            if at > span.end {
                return Err(Error::Origin("the body is longer than its headers say".into()));
            }
            while !chunk.is_empty() {
                if self.running.fill.window.push(&mut chunk, self.width(), known) {
                    self.seal(false).await?;
                }
            }
        }
        if known && at < span.end {
            return Err(Error::short_body());
        }
        if !known && (at == 0 || !at.is_multiple_of(SLICE)) {
            self.seal(true).await?;
        }
        Ok(at)
    }

    /// The size of the window's slices.
    fn width(&mut self) -> u64 {
        let is_wide = self.entry.is_some()
            || self.scatters
            || self.loan.get_or_insert_with(|| self.running.cache.loans.take(2)).is_some();
        if is_wide { SLICE } else { MORSEL as u64 }
    }

    async fn seal(&mut self, last: bool) -> Result<(), Error> {
        let (store, window) = (&self.running.cache.store, &self.running.fill.window);
        let has_readers =
            (self.entry.is_some() && self.sealed_is_stored) || window.wait_for_readers().await;
        let (offset, slice) = window.seal();
        let end = offset + slice.len() as u64;
        // The last reader may have all of the body, and be gone, before its end is scattered.
        let is_wanted = has_readers || (self.scatters && self.head.length == Some(end));
        if (self.entry.is_none() || self.store_failed) && !is_wanted {
            return Err(Error::Peer("nobody is left to read the body".into()));
        }
        if std::mem::take(&mut self.awaits_offer) {
            self.offer(self.candidate(end));
        }
        // A range that starts or ends within a slice brings a piece that cannot be stored.
        let ends_well = end.is_multiple_of(SLICE) || last || self.head.length == Some(end);
        let is_whole = offset.is_multiple_of(SLICE) && ends_well && !slice.is_empty();
        if self.scatters && is_whole {
            let Running { cache, fill, .. } = self.running;
            cache
                .scatter(&fill.request, self.head, offset / SLICE, slice.clone(), fill.mark())
                .await;
        }
        self.sealed_is_stored = match &self.entry {
            Some(entry) if is_whole => store.add_slice(entry, offset, slice).await,
            _ => false,
        };
        if self.sealed_is_stored && offset > 0 {
            window.release_sealed();
        }
        self.store_failed = is_whole && !self.sealed_is_stored;
        // The start of a body is of no use without its length.
        if self.store_failed && self.head.length.is_none() {
            self.entry.take().inspect(|entry| store.remove(entry));
        }
        Ok(())
    }
}

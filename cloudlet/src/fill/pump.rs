//! Moves the body of a fill into its window and the store.

use std::{ops::Range, sync::Arc};

use futures_util::TryStreamExt;
use tokio::{sync::OwnedSemaphorePermit, time::Instant};

use super::{Fill, Fills, Role, Shared, Verdict, budget::SMALL_COPY};
use crate::{
    ByteStream, Error, Source,
    consistency::{Audience, Digests, Head, StoreOutcome, purge::PurgeStatus},
    replacement::Candidate,
    store::{Entry, Stored},
    types::{Claim, Forward, Rank, SLICE},
    upstream::Sender,
};

/// An object that may be stored, and whose body is about to come.
pub(crate) struct Incoming {
    pub(crate) head: Arc<Head>,
    /// The bytes of the object that `body` brings.
    pub(crate) span: Range<u64>,
    pub(crate) body: ByteStream,
    pub(crate) source: Source,
    pub(super) sender: Sender,
    pub(super) rank: Rank,
    /// How the reply is labelled, if the store takes it.
    pub(super) if_stored: Forward,
}

impl Incoming {
    /// Slices of a spread object, from their keepers.
    pub(crate) fn from_keepers(head: Arc<Head>, span: Range<u64>, body: ByteStream) -> Self {
        Self {
            head,
            span,
            body,
            source: Source::Peer,
            sender: Sender::Cache,
            rank: Rank::Secondary,
            if_stored: Forward::Stored,
        }
    }
}

pub(super) struct Pump<'a> {
    fills: &'a Fills,
    fill: &'a Fill,
    head: Arc<Head>,
    /// Where the bytes that this fill brings end in the object.
    span_end: u64,
    sender: Sender,
    rank: Rank,
    /// What takes the body, for as long as the store has room.
    entry: Option<Arc<Entry>>,
    /// The entry has no slices from an earlier fill.
    is_new: bool,
    /// Without a length nobody can tell what an object is worth. It is offered to the store only
    /// once its first slice is here, which for most is all of it.
    awaits_offer: bool,
    /// The sealed slice can be read back from the store, so the window need not wait for readers.
    sealed_is_stored: bool,
    /// The store did not take the last whole slice, so only readers are a reason to go on.
    store_failed: bool,
    /// The object is too large for this node, and its slices go to their keepers.
    spreads: bool,
    /// For a body that only passes through: leave to buffer whole slices, once it has been asked
    /// for and if it was granted.
    permit: Option<Option<OwnedSemaphorePermit>>,
}

impl<'a> Pump<'a> {
    pub(super) async fn run(fills: &'a Fills, fill: &'a Fill, incoming: Incoming) {
        let Incoming { head, span, body, source, sender, rank, if_stored } = incoming;
        let time_to_head = fill.began.elapsed();
        let head_at = Instant::now();
        // A request for a single slice has come to that slice's keeper, which stores it as usual.
        let is_too_large = fills.site.must_spread(&head)
            && (span.end - span.start > SLICE || fill.role == Role::Client);
        let mut pump = Self {
            fills,
            fill,
            span_end: span.end,
            sender,
            rank,
            entry: None,
            is_new: true,
            awaits_offer: head.length.is_none(),
            sealed_is_stored: true,
            store_failed: false,
            spreads: is_too_large && sender == Sender::Origin,
            permit: None,
            head,
        };
        let copy = pump.candidate(if pump.awaits_offer { 0 } else { span.end - span.start });
        if !is_too_large {
            pump.find_entry(copy, &span).await;
        }

        let entry = pump.entry.clone();
        fill.window.begin(span.clone());
        fill.verdict.send_replace(Some(Verdict::Shared(Shared {
            head: pump.head.clone(),
            entry: entry.clone(),
            copy,
            span: span.clone(),
            source,
            needs_digest_check: sender == Sender::Cache,
            forward: if entry.is_some() { if_stored } else { Forward::Fetched },
        })));

        let end = pump.copy(body, &span).await;
        // Only a body that is stored moves at the sender's pace, so only its time tells of the link.
        let stored_end = end.as_ref().ok().filter(|_| pump.entry.is_some());
        let timed = stored_end.map(|end| (end - span.start, head_at.elapsed()));
        fills.store.note_fetch(source == Source::Origin, time_to_head, timed);
        if let Some(entry) = &entry {
            pump.commit(entry, &end).await;
        }
        if end == Err(Error::Corrupt) {
            // So that the next requests ask the origin, and not that peer again.
            fills.uncacheable.insert(&fill.request);
        }
        if end.is_ok() && sender == Sender::Origin && span.start == 0 {
            fills.children.note(&fill.request, &pump.head, fill.mark());
        }
        let outcome = match (&end, &pump.entry) {
            (Ok(_), Some(_)) => StoreOutcome::Stored,
            _ if is_too_large => StoreOutcome::TooLarge,
            _ if pump.is_purged() => StoreOutcome::PurgedMeanwhile,
            (_, None) => StoreOutcome::NotWorthIt,
            (Err(_), _) => StoreOutcome::Failed,
        };
        fills.outcomes.note(copy.slot.key, outcome);
        fill.window.finish(end.map(drop));
    }

    /// Whether the object has been purged since the fill began. Its waiters came before that.
    fn is_purged(&self) -> bool {
        self.fills.purges.judge(&self.head, self.fill.mark()) != PurgeStatus::Clear
    }

    fn candidate(&self, bytes: u64) -> Candidate {
        self.fills.store.candidate(self.fill.request.key.hash(), &self.head, bytes, self.rank)
    }

    /// Takes the entry that has other slices of this version, or else a new one.
    async fn find_entry(&mut self, copy: Candidate, span: &Range<u64>) {
        let Fills { store, locks, .. } = self.fills;
        let request = &self.fill.request;
        let _turn = locks.lock(copy.slot.key).await;
        if self.is_purged() {
            return;
        }
        if let Some(Stored { entry, head, .. }) = store.find_version(request, &self.head).await {
            store.note_visit(copy, request);
            // The same body, but a user's headers may be about that user.
            if head.audience() != Audience::Strangers || self.head.audience() == Audience::Strangers
            {
                store.set_head(&entry, &self.head, self.fill.mark()).await;
            }
            store.reserve(&entry, span);
            self.entry = Some(entry);
            self.is_new = false;
            return;
        }
        let perishes = self.head.useless_from(&request.rules);
        self.entry = Some(store.begin(copy.slot, self.claim(), perishes));
        if !self.awaits_offer {
            self.offer(copy);
        }
    }

    fn claim(&self) -> Claim {
        // A primary copy also answers the other nodes, taken to be about as busy as this one.
        let nodes = match self.rank {
            Rank::Primary => 1 + self.fills.site.reachable().len(),
            Rank::Secondary => 1,
        };
        match (self.fill.request.claim, self.head.popularity()) {
            (Claim::Earned, Some(share)) => Claim::Expected(share.get() as f32 * nodes as f32),
            (claim, _) => claim,
        }
    }

    fn offer(&mut self, copy: Candidate) {
        let Some(entry) = &self.entry else { return };
        let store = &self.fills.store;
        store.note_visit(copy, &self.fill.request);
        if self.is_purged() || !store.enter(entry, copy, &self.head, self.fill.mark()) {
            store.remove(entry);
            self.entry = None;
        }
    }

    /// Moves the body, and returns where it ended. A body that is being stored moves at the
    /// sender's pace, and any other at that of its readers.
    async fn copy(&mut self, mut body: ByteStream, span: &Range<u64>) -> Result<u64, Error> {
        let has_length = self.head.length.is_some();
        let mut at = span.start;
        while let Some(mut chunk) = body.try_next().await? {
            at += chunk.len() as u64;
            if at > span.end {
                // Its range was wrong too, so the slices that it has brought may be misplaced.
                self.entry.take().inspect(|entry| self.fills.store.remove(entry));
                return Err(Error::Origin("the body is longer than its headers say".into()));
            }
            while !chunk.is_empty() {
                if self.fill.window.push(&mut chunk, self.width(), has_length) {
                    self.seal(false).await?;
                }
            }
        }
        if has_length && at < span.end {
            return Err(Error::short_body());
        }
        if !has_length && (at == 0 || !at.is_multiple_of(SLICE)) {
            self.seal(true).await?;
        }
        Ok(at)
    }

    /// The size of the window's slices.
    fn width(&mut self) -> u64 {
        let is_wide = self.entry.is_some()
            || self.spreads
            || self.permit.get_or_insert_with(|| self.fills.budget.take(2)).is_some();
        if is_wide { SLICE } else { SMALL_COPY as u64 }
    }

    /// Closes the window's open slice, and hands it to the store or to its keeper.
    async fn seal(&mut self, is_last: bool) -> Result<(), Error> {
        let Fills { store, spreader, .. } = self.fills;
        let Fill { window, request, .. } = self.fill;
        let has_readers =
            (self.entry.is_some() && self.sealed_is_stored) || window.wait_for_readers().await;
        let (offset, slice) = window.seal();
        let end = offset + slice.len() as u64;
        // The last reader may have had all of the body, and be gone, before its last slice is
        // sealed. That fill has not been abandoned: it is complete.
        let is_wanted = has_readers || end == self.span_end;
        if (self.entry.is_none() || self.store_failed) && !is_wanted {
            return Err(Error::Peer("nobody is left to read the body".into()));
        }
        if std::mem::take(&mut self.awaits_offer) {
            self.offer(self.candidate(end));
        }
        // A range that starts or ends within a slice brings a piece that cannot be stored.
        let ends_well = end.is_multiple_of(SLICE) || is_last || self.head.length == Some(end);
        let is_whole = offset.is_multiple_of(SLICE) && ends_well && !slice.is_empty();
        if self.spreads && is_whole {
            spreader
                .place(request, &self.head, offset / SLICE, slice.clone(), self.fill.mark())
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

    /// Keeps what is good of a body that has come to this `end`.
    async fn commit(&self, entry: &Entry, end: &Result<u64, Error>) {
        let store = &self.fills.store;
        let has_digest = || Digests::of(self.head.status, &self.head.headers).is_some();
        match end {
            Ok(length) if self.head.length.is_none() && self.entry.is_some() => {
                store.set_head(entry, &self.head.with_length(*length), self.fill.mark()).await;
            }
            // The digest covers only the whole, so nothing shows that any part is right.
            Err(_) if self.sender == Sender::Cache && has_digest() => store.remove(entry),
            // What a peer sent before it failed is good, and the rest can be added to it.
            Err(Error::Peer(_)) if self.head.is_resumable() && !self.store_failed => {}
            Err(_) if self.is_new => store.remove(entry),
            _ => {}
        }
        store.commit(entry).await;
    }
}

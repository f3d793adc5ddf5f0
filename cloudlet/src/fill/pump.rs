//! Moves the body of a fill into its window and the store.

use std::{ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use tokio::time::Instant;

use super::{
    Fill, Fills, Role, Shared, Verdict,
    pace::{Pace, Stop},
};
use crate::{
    ByteStream, Error, Source,
    consistency::{Audience, Digests, Head, StoreOutcome, purge::PurgeStatus},
    limits::FetchPlace,
    replacement::Candidate,
    store::{Entry, Stored},
    types::{Claim, Forward, Rank, SLICE, slice_around},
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
    pace: Pace<'a>,
    sender: Sender,
    rank: Rank,
    /// What takes the body, for as long as the store has room.
    entry: Option<Arc<Entry>>,
    /// The entry has no bytes from an earlier fill.
    is_new: bool,
    /// Without a length nobody can tell what an object is worth. It is offered to the store only
    /// once its first slice is here, which for most is all of it.
    awaits_offer: bool,
    /// The sealed slice can be read back from the store, so the window need not wait for readers.
    sealed_is_stored: bool,
    /// The store did not take the last slice, so only readers are a reason to go on.
    store_failed: bool,
    /// The object is too large for this node, and its slices go to their keepers.
    spreads: bool,
}

impl<'a> Pump<'a> {
    pub(super) async fn run(
        fills: &'a Fills,
        fill: &'a Fill,
        place: &'a FetchPlace,
        incoming: Incoming,
    ) {
        let Incoming { head, span, body, source, sender, rank, if_stored } = incoming;
        let time_to_head = fill.began.elapsed();
        let head_at = Instant::now();
        // No more than a slice is stored as usual, by its keeper or whoever else has fetched it.
        let is_too_large = fills.site.must_spread(&head)
            && (span.end - span.start > SLICE
                || (fill.role == Role::Client && sender == Sender::Cache));
        let mut pump = Self {
            fills,
            fill,
            pace: Pace::new(fills, fill, place, &head, &span, (source, sender)),
            sender,
            rank,
            entry: None,
            is_new: true,
            awaits_offer: head.length.is_none(),
            sealed_is_stored: true,
            store_failed: false,
            spreads: is_too_large && sender == Sender::Origin,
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
        // Background work may have been held up, so its times say nothing of the link.
        if !fill.request.purpose.is_background() {
            let bytes = end.as_ref().ok().map(|end| end - span.start);
            let timed = bytes.zip(pump.time_on_link(head_at));
            fills.store.note_fetch(source == Source::Origin, time_to_head, timed);
        }
        if let Some(entry) = &entry {
            pump.commit(entry, &end).await;
        }
        if matches!(end, Err(Stop::Failed(Error::Corrupt))) {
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
            (Err(Stop::Abandoned), _) => StoreOutcome::Abandoned,
            (Err(Stop::Failed(_)), _) => StoreOutcome::Failed,
        };
        fills.outcomes.note(copy.slot.key, outcome);
        let is_stored = end.is_ok() && pump.is_kept();
        fill.window.finish(end.map(drop).map_err(Error::from));
        pump.pace.memory.leave_to_readers(&fill.window, is_stored);
    }

    /// How long the body has taken `since` its head, if that was mostly up to its sender.
    fn time_on_link(&self, since: Instant) -> Option<Duration> {
        let moving = since.elapsed().saturating_sub(self.pace.paused);
        (self.entry.is_some() && moving >= self.pace.paused).then_some(moving)
    }

    /// Whether the object has been purged since the fill began. Its waiters came before that.
    fn is_purged(&self) -> bool {
        self.fills.purges.judge(&self.head, self.fill.mark()) != PurgeStatus::Clear
    }

    fn candidate(&self, bytes: u64) -> Candidate {
        self.fills.store.candidate(self.fill.request.key.hash(), &self.head, bytes, self.rank)
    }

    /// Takes the entry that has other bytes of this version, or else a new one.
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

    /// Moves the body, and returns where it ended.
    async fn copy(&mut self, mut body: ByteStream, span: &Range<u64>) -> Result<u64, Stop> {
        let has_length = self.head.length.is_some();
        let mut at = span.start;
        while let Some(mut chunk) = self.pace.next(&mut body, at, self.is_kept()).await? {
            at += chunk.len() as u64;
            if at > span.end {
                // Its range was wrong too, so the slices that it has brought may be misplaced.
                self.entry.take().inspect(|entry| self.fills.store.remove(entry));
                return Err(Error::Origin("the body is longer than its headers say".into()).into());
            }
            while !chunk.is_empty() {
                let width = self.pace.memory.width(at, self.spreads).await;
                if self.fill.window.push(&mut chunk, width, has_length) {
                    self.seal(false).await?;
                }
            }
        }
        if has_length && at < span.end {
            return Err(Error::short_body().into());
        }
        if !has_length && (at == 0 || !at.is_multiple_of(SLICE)) {
            self.seal(true).await?;
        }
        Ok(at)
    }

    /// Whether what comes goes to a store, here or at its keeper.
    fn is_kept(&self) -> bool {
        self.spreads || (self.entry.is_some() && !self.store_failed)
    }

    /// Closes the window's open slice, and hands it to the store or to its keeper.
    async fn seal(&mut self, is_last: bool) -> Result<(), Stop> {
        let Fills { store, spreader, .. } = self.fills;
        let Fill { window, request, .. } = self.fill;
        if self.entry.is_none() || !self.sealed_is_stored {
            self.pace.wait_for_readers().await?;
        }
        let (offset, slice) = window.seal();
        let end = offset + slice.len() as u64;
        let length = self.head.length.or(is_last.then_some(end));
        if std::mem::take(&mut self.awaits_offer) {
            self.offer(self.candidate(end));
        }
        if self.spreads && slice_around(offset, length) == (offset..end) {
            spreader
                .place(request, &self.head, offset / SLICE, slice.clone(), self.fill.mark())
                .await;
        }
        self.sealed_is_stored = self.store(offset, slice, length).await;
        if self.sealed_is_stored && offset > 0 {
            window.release_sealed();
        }
        self.store_failed = !self.sealed_is_stored;
        // The start of a body is of no use without its length.
        if self.store_failed && self.head.length.is_none() {
            self.entry.take().inspect(|entry| store.remove(entry));
        }
        Ok(())
    }

    /// False unless the store now has these `bytes` of a body of `length`.
    async fn store(&self, offset: u64, bytes: Bytes, length: Option<u64>) -> bool {
        let Some(entry) = &self.entry else { return false };
        bytes.is_empty() || self.fills.store.add(entry, offset, bytes, length).await
    }

    /// Keeps what is good of a body that has come to this `end`.
    async fn commit(&self, entry: &Entry, end: &Result<u64, Stop>) {
        let store = &self.fills.store;
        let has_digest = || Digests::of(self.head.status, &self.head.headers).is_some();
        match end {
            Ok(length) if self.head.length.is_none() && self.entry.is_some() => {
                store.set_head(entry, &self.head.with_length(*length), self.fill.mark()).await;
            }
            Ok(_) => {}
            Err(Stop::Failed(Error::Damaged(_))) => store.remove(entry),
            // The digest covers only the whole, so nothing shows that any part is right.
            Err(_) if self.sender == Sender::Cache && has_digest() => store.remove(entry),
            // What has come is good, and the rest can be added to it.
            Err(_) if self.head.is_resumable() && !(self.is_new && self.store_failed) => {
                let (offset, open) = self.fill.window.open();
                self.store(offset, open, self.head.length).await;
                store.release_unused(entry);
            }
            Err(_) => store.remove(entry),
        }
        store.commit(entry).await;
    }
}

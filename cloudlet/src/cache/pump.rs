//! Moves the body of a fill into its window and the store.

use std::{ops::Range, sync::Arc};

use futures_util::TryStreamExt;
use tokio::time::Instant;

use super::fill::{Running, Shared, Verdict};
use crate::{
    ByteStream, Error, Source,
    consistency::Head,
    dissemination::Claim,
    message::Forward,
    range::{MAX_LENGTH, SLICE},
    replacement::{Candidate, Rank},
    store::{Entry, Stored},
};

impl Running {
    /// Shares an object that may be stored, whose bytes `span` are about to come from `body`.
    pub(super) async fn pump(
        &self,
        head: Arc<Head>,
        span: Range<u64>,
        body: ByteStream,
        source: Source,
        rank: Rank,
    ) {
        let (store, window) = (&self.cache.store, &self.fill.window);
        let (time_to_head, head_at) = (self.began.elapsed(), Instant::now());
        let expected = if span.end == MAX_LENGTH { 0 } else { span.end - span.start };
        let copy = store.candidate(self.fill.request.key.hash(), &head, expected, rank);
        store.note_visit(copy, &self.fill.request);
        let (entry, is_new) = self.entry_for(&head, &span, copy).await.unzip();
        let forward = if entry.is_some() { Forward::Stored } else { Forward::Fetched };
        window.begin(span.clone());
        let shared = Shared {
            head: head.clone(),
            entry: entry.clone(),
            copy,
            span: span.clone(),
            source,
            forward,
        };
        self.announce(Verdict::Shared(shared));

        let (start, copied) = (span.start, self.copy(body, &head, span, entry.as_deref()).await);
        // Only a body that is stored moves at the sender's pace.
        let timed =
            entry.as_ref().and(copied.as_ref().ok()).map(|end| (end - start, head_at.elapsed()));
        store.note_fetch(source == Source::Origin, time_to_head, timed);
        if let Some(entry) = &entry {
            match copied {
                Ok(length) if head.length.is_none() => {
                    store.set_head(entry, &head.with_length(length)).await
                }
                Err(_) if is_new == Some(true) => store.remove(entry),
                _ => {}
            }
            store.commit(entry);
        }
        window.finish(copied.map(drop));
    }

    /// The entry that takes the body, if the store has room, and whether it is a new one.
    async fn entry_for(
        &self,
        head: &Head,
        span: &Range<u64>,
        copy: Candidate,
    ) -> Option<(Arc<Entry>, bool)> {
        let (store, request) = (&self.cache.store, &self.fill.request);
        // Fills of different ranges must end up in one entry, and not replace each other's.
        let _turn = self.cache.fills.turn_to_store(request.key.hash()).await;
        if self.fill.is_void() {
            return None;
        }
        let same = |stored: &Stored| {
            stored.head.is_same_version(head) && stored.head.variant == head.variant
        };
        if let Some(Stored { entry, .. }) = store.find(request).await.filter(same) {
            store.set_head(&entry, head).await;
            store.reserve(&entry, span);
            return Some((entry, false));
        }
        let entry = store
            .begin(copy, head, self.claim(head, copy.rank), head.useless_from(&request.rules))
            .await?;
        // An invalidation either saw this entry and removed it, or had voided the fill by now.
        if self.fill.is_void() {
            store.remove(&entry);
            return None;
        }
        Some((entry, true))
    }

    fn claim(&self, head: &Head, rank: Rank) -> Claim {
        // A primary copy also answers the other nodes, taken to be about as busy as this one.
        let nodes = if rank == Rank::Primary { 1 + self.cache.peers.reachable().len() } else { 1 };
        match (self.fill.request.claim, head.popularity()) {
            (Claim::Earned, Some(share)) => Claim::Expected(share.get() as f32 * nodes as f32),
            (claim, _) => claim,
        }
    }

    /// Moves the body, and returns where it ended. A body that is being stored moves at the
    /// sender's pace, and any other at that of its readers.
    async fn copy(
        &self,
        mut body: ByteStream,
        head: &Head,
        span: Range<u64>,
        entry: Option<&Entry>,
    ) -> Result<u64, Error> {
        let (window, known) = (&self.fill.window, head.length.is_some());
        let (mut at, mut storing, mut only_in_window) = (span.start, entry.is_some(), false);
        let mut seal = async |last: bool| {
            let has_readers = (storing && !only_in_window) || window.wait_for_readers().await;
            if !storing && !has_readers {
                return Err(Error::Peer("nobody is left to read the body".into()));
            }
            let (offset, slice) = window.seal();
            let end = offset + slice.len() as u64;
            let ends_well = end.is_multiple_of(SLICE) || last || head.length == Some(end);
            // A range that starts or ends within a slice brings a piece that cannot be stored.
            only_in_window = !(offset.is_multiple_of(SLICE) && ends_well);
            if let Some(entry) = entry.filter(|_| !only_in_window) {
                storing = self.cache.store.add_slice(entry, offset, slice).await;
            }
            Ok(())
        };
        while let Some(mut chunk) = body.try_next().await? {
            at += chunk.len() as u64;
            if at > span.end {
                return Err(Error::Origin("the body is longer than its headers say".into()));
            }
            while !chunk.is_empty() {
                if window.push(&mut chunk, known) {
                    seal(false).await?;
                }
            }
        }
        if known && at < span.end {
            return Err(Error::short_body());
        }
        if !known && at % SLICE != 0 {
            seal(true).await?;
        }
        Ok(at)
    }
}

//! Who wants the body of a fill: where each reader is, and whether a client waits.

use std::collections::HashMap;

use tokio::sync::watch;

use crate::{Awaited, types::SLICE};

/// A client that is further behind has enough to read, and is not waiting for the fill.
const NEAR: u64 = SLICE;

pub(super) struct Demand {
    readers: HashMap<u64, Reader>,
    next_id: u64,
    /// Where the bytes that have arrived end.
    front: u64,
    /// The body is wanted for the store, by a request that does not read it.
    pub(super) is_for_store: bool,
    has_had_client: bool,
    awaited: watch::Sender<bool>,
}

#[derive(Clone, Copy, Default)]
struct Reader {
    at: u64,
    is_client: bool,
}

impl Default for Demand {
    fn default() -> Self {
        Self {
            readers: HashMap::new(),
            next_id: 0,
            front: 0,
            is_for_store: false,
            has_had_client: false,
            awaited: watch::Sender::new(false),
        }
    }
}

impl Demand {
    pub(super) fn awaited(&self) -> Awaited {
        self.awaited.subscribe().into()
    }

    /// Adds a reader at the start of the body, which is no client so far. Returns its id.
    pub(super) fn add(&mut self) -> u64 {
        self.next_id += 1;
        self.readers.insert(self.next_id, Reader::default());
        self.next_id
    }

    pub(super) fn remove(&mut self, id: u64) {
        self.readers.remove(&id);
        self.review();
    }

    /// Forgets the readers that are not yet at `offset`.
    pub(super) fn remove_behind(&mut self, offset: u64) {
        self.readers.retain(|_, reader| reader.at >= offset);
        self.review();
    }

    pub(super) fn set_client(&mut self, id: u64, is_client: bool) {
        if let Some(reader) = self.readers.get_mut(&id) {
            reader.is_client = is_client;
            self.has_had_client |= is_client;
            self.review();
        }
    }

    pub(super) fn move_reader(&mut self, id: u64, at: u64) {
        let Some(reader) = self.readers.get_mut(&id) else { return };
        let waited = reader.waits_at(self.front);
        reader.at = at;
        if reader.waits_at(self.front) != waited {
            self.review();
        }
    }

    /// The body begins at `offset`. Readers are taken to be there, until they say otherwise.
    pub(super) fn begin(&mut self, offset: u64) {
        self.readers.values_mut().for_each(|reader| reader.at = reader.at.max(offset));
        self.move_front(offset);
    }

    pub(super) fn move_front(&mut self, front: u64) {
        self.front = front;
        self.review();
    }

    pub(super) fn positions(&self) -> impl Iterator<Item = u64> {
        self.readers.values().map(|reader| reader.at)
    }

    pub(super) fn has_readers(&self) -> bool {
        !self.readers.is_empty()
    }

    /// Whether some reader has fewer than `lead` bytes left that have arrived.
    pub(super) fn has_reader_within(&self, lead: u64) -> bool {
        self.positions().any(|at| self.front.saturating_sub(at) < lead)
    }

    pub(super) fn has_client(&self) -> bool {
        self.readers.values().any(|reader| reader.is_client)
    }

    pub(super) fn has_had_client(&self) -> bool {
        self.has_had_client
    }

    fn review(&self) {
        let is_awaited = self.readers.values().any(|reader| reader.waits_at(self.front));
        self.awaited.send_if_modified(|was| std::mem::replace(was, is_awaited) != is_awaited);
    }
}

impl Reader {
    fn waits_at(self, front: u64) -> bool {
        self.is_client && front.saturating_sub(self.at) <= NEAR
    }
}

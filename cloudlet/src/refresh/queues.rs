//! For each origin, the copies that wait to be revalidated when the node next contacts it.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    sync::Arc,
};

use parking_lot::Mutex;

use crate::{
    Rules,
    types::{MAX_WAITING, Slot},
};

type Queue = VecDeque<(Slot, Rules)>;

/// By [root](crate::Key::root).
#[derive(Default)]
pub(super) struct Queues {
    waiting: Mutex<HashMap<Box<str>, Queue>>,
    /// The origins whose queue a task is working on.
    claimed: Mutex<HashSet<Arc<str>>>,
}

impl Queues {
    /// If the queue is full, the copy that has waited longest is dropped.
    pub(super) fn push(&self, root: &str, slot: Slot, rules: Rules) {
        let mut waiting = self.waiting.lock();
        let queue = waiting.entry(root.into()).or_default();
        queue.truncate(MAX_WAITING - 1);
        queue.push_front((slot, rules));
    }

    /// The copy that was queued last.
    pub(super) fn pop(&self, root: &str) -> Option<(Slot, Rules)> {
        self.waiting.lock().get_mut(root)?.pop_front()
    }

    /// False if the queue is claimed already.
    pub(super) fn claim(&self, root: &Arc<str>) -> bool {
        self.claimed.lock().insert(root.clone())
    }

    pub(super) fn release(&self, root: &str) {
        self.claimed.lock().remove(root);
    }
}

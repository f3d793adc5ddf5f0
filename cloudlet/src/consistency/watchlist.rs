//! The copies that are read often enough to be renewed before they expire.

use std::{collections::BTreeMap, time::Duration};

use parking_lot::Mutex;

use super::Head;
use crate::{
    Mode, Request, Rules, Timestamp,
    types::{History, Slot},
};

/// Beyond this many, the copy that expires last is not watched.
const MAX_WATCHED: usize = 16 * 1024;

/// By when each is nearly expired.
#[derive(Default)]
pub(crate) struct Watchlist(Mutex<BTreeMap<(Timestamp, Slot), Rules>>);

impl Watchlist {
    /// How often the list is checked for copies that are due.
    pub(crate) const TICK: Duration = Duration::from_millis(100);

    /// Considers a copy that has just had its `reads`th request. One that is not watched by the
    /// second never will be, so later hits skip all this.
    pub(crate) fn consider(&self, slot: Slot, head: &Head, reads: u32, request: &Request) {
        let rules = &request.rules;
        if reads <= 2
            && rules.mode == Mode::Adaptive
            && !(request.authorized || head.is_computed || head.is_checked)
            && head.history.refresh(reads, head.lifetime(rules)).is_some()
            && let Some(due) = nearly_expired_from(head, rules)
            // One that came nearly expired is from a cache, which has nothing newer to give.
            && due > head.arrival.at.after(Self::TICK).unwrap_or(due)
        {
            let mut watched = self.0.lock();
            watched.insert((due, slot), *rules);
            if watched.len() > MAX_WATCHED {
                watched.pop_last();
            }
        }
    }

    /// Takes a copy that is nearly expired off the list.
    pub(crate) fn next_due(&self, now: Timestamp) -> Option<(Slot, Rules)> {
        let mut watched = self.0.lock();
        let first = watched.first_entry().filter(|first| first.key().0 <= now)?;
        Some((first.key().1, first.remove()))
    }
}

fn nearly_expired_from(head: &Head, rules: &Rules) -> Option<Timestamp> {
    // Timestamps are whole milliseconds, and this must not be early.
    head.expiry(rules)?.before(History::lead(head.lifetime(rules))).after(Duration::from_millis(2))
}

//! The purge log.
//!
//! Each node numbers its own purges, and nodes [`exchange`] what the other lacks. A node keeps all
//! that it learns in one [`journal`], where each entry has a [`Mark`]. A copy carries the mark
//! from when its fetch *began*, and any later entry that matches it voids it. That one rule covers
//! stored copies, fills in flight and late 304s. A peer's reply names the [`Positions`] that the
//! peer had reached, which tell the mark that its copy is good for here.

mod exchange;
mod file;
mod journal;
mod positions;
mod roster;
mod target;
#[cfg(test)]
mod tests;
mod wire;

use std::{
    io,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{
            AtomicBool, AtomicU64,
            Ordering::{Acquire, Relaxed, Release},
        },
    },
    time::Duration,
};

use http::HeaderMap;
use parking_lot::{Mutex, RwLock};
use tokio::sync::watch;

pub(crate) use self::positions::Positions;
pub use self::{
    exchange::Report,
    target::{Purge, Scope},
};
use self::{
    file::LogFile,
    journal::Journal,
    roster::{Roster, Sighting},
};
use super::Head;
use crate::{
    Key, NodeName, Rules, Timestamp,
    machine::{spawn_blocking, sync_file},
};

/// A place in this node's journal. It means nothing to any other node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Mark(pub(crate) u64);

impl Mark {
    fn before(self) -> Self {
        Self(self.0.saturating_sub(1))
    }

    fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }

    /// The first mark of a run. A crash may have lost entries that copies on disk were checked
    /// against, and perhaps the whole file, so it lies beyond all that an earlier run can have used.
    fn first_after(self, now: Timestamp) -> Self {
        Self(((self.0 >> 22) + 1).max(now.as_millis()).saturating_add(1 << 10) << 22)
    }
}

/// What purges mean for a copy, from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum PurgeStatus {
    Clear,
    /// It must be revalidated, but may be served stale if the origin fails.
    Outdated,
    /// It may have been purged, so it is never served without being validated.
    Doubtful,
    Purged,
}

pub(crate) struct Purges {
    me: NodeName,
    journal: RwLock<Journal>,
    /// The journal's head, for hits to read without a lock.
    head: AtomicU64,
    changed: watch::Sender<()>,
    roster: Mutex<Roster>,
    /// Copies with an earlier mark are from before this run. Their status is `recovered` at best.
    first: Mark,
    recovered: watch::Sender<PurgeStatus>,
    leaving: AtomicBool,
    file: Arc<tokio::sync::Mutex<LogFile>>,
    /// The last mark that is durable. Held during a sync, so that all who wait share the next.
    synced: tokio::sync::Mutex<Mark>,
    failing: AtomicBool,
}

impl Purges {
    /// Reads the log at `path`. A node that is not `in_site` has nobody to catch up with. Blocks.
    pub(crate) fn open(me: NodeName, path: PathBuf, in_site: bool, now: Timestamp) -> Self {
        let mut file = LogFile::new(path);
        let (mut journal, mut members, is_whole) = file.read();
        journal.skip_to(journal.head().first_after(now));
        members.retain(|(name, _)| in_site && *name != me);
        if !is_whole {
            journal.start_afresh(!members.is_empty());
        }
        // A failure is met again, and dealt with, at the first save.
        _ = file.update(&journal, members.clone()).map(|update| file.write(update));
        let roster = Roster::new(members, now);
        Self {
            me,
            first: journal.head(),
            head: AtomicU64::new(journal.head().0),
            changed: watch::Sender::new(()),
            recovered: watch::Sender::new(roster.status_of_recovered()),
            leaving: AtomicBool::new(false),
            file: Arc::new(file.into()),
            synced: journal.head().into(),
            failing: AtomicBool::new(false),
            journal: RwLock::new(journal),
            roster: Mutex::new(roster),
        }
    }

    /// The mark for a fetch that begins now.
    pub(crate) fn mark(&self) -> Mark {
        Mark(self.head.load(Acquire))
    }

    pub(crate) fn generation(&self) -> u64 {
        self.first.0 >> 22
    }

    /// Whether the last attempt to write the log failed.
    pub(crate) fn is_failing(&self) -> bool {
        self.failing.load(Relaxed)
    }

    pub(crate) fn positions(&self) -> Positions {
        self.journal.read().positions().clone()
    }

    /// The status of a copy that was clear at `since`.
    pub(crate) fn judge(&self, head: &Head, since: Mark) -> PurgeStatus {
        if since == self.mark() {
            return PurgeStatus::Clear;
        }
        let at_best =
            if since < self.first { *self.recovered.borrow() } else { PurgeStatus::Clear };
        self.journal.read().judge(Key::url_in(&head.name), &head.headers, since).max(at_best)
    }

    /// The same, for a request by a route with these `rules`, whose lease may have lapsed.
    pub(crate) fn judge_for(
        &self,
        head: &Head,
        since: Mark,
        rules: &Rules,
        now: Timestamp,
    ) -> PurgeStatus {
        self.judge(head, since).max(self.under_lease(head, rules, now))
    }

    /// Whether a peer at `theirs` knew of every purge up to `mark` that applies to its reply.
    pub(crate) fn were_heeded(
        &self,
        theirs: &Positions,
        mark: Mark,
        key: &Key,
        headers: &HeaderMap,
    ) -> bool {
        let journal = self.journal.read();
        let known = journal.mark_of(theirs);
        known >= mark || journal.judge(key.url(), headers, known) == PurgeStatus::Clear
    }

    /// Whether a fetch of `key` that began at `since` brings what has been purged, whatever its tags.
    pub(crate) fn voids_url(&self, key: &Key, since: Mark) -> bool {
        since != self.mark()
            && self.journal.read().judge(key.url(), &HeaderMap::new(), since) != PurgeStatus::Clear
    }

    /// The best status that a route's lease allows: none, once both the origin and some member
    /// were last heard longer ago.
    pub(crate) fn under_lease(&self, head: &Head, rules: &Rules, now: Timestamp) -> PurgeStatus {
        let has_lapsed =
            |lease| head.age(now) >= lease && self.roster.lock().is_behind(now.before(lease));
        if rules.lease.is_some_and(has_lapsed) { PurgeStatus::Doubtful } else { PurgeStatus::Clear }
    }

    /// Returns once this node has every purge that was made while it was down, or has nobody
    /// left to expect them from.
    pub(crate) async fn caught_up(&self) {
        let mut changes = self.recovered.subscribe();
        while self.roster.lock().is_awaiting_anyone() && changes.changed().await.is_ok() {}
    }

    /// Forgets the members that have been silent for too long.
    pub(crate) fn review(&self, now: Timestamp) {
        let mut roster = self.roster.lock();
        roster.review(now);
        self.recovered.send_replace(roster.status_of_recovered());
    }

    /// Tells whenever the journal grows.
    pub(crate) fn changes(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    /// Whether copies that were last checked at `mark` should all be checked again: to free the
    /// space of those that are purged, or before the journal forgets what they must be checked for.
    pub(crate) fn call_for_sweep(&self, mark: Mark) -> bool {
        let journal = self.journal.read();
        let mut purges = journal.after(mark).filter_map(|(_, entry)| entry.purge.as_ref());
        purges.any(|purge| purge.scope() != Scope::Url && !purge.is_soft())
            || journal.is_half_full_after(mark)
    }

    pub(crate) fn append(&self, purge: Purge) {
        self.change(|journal| journal.append(Some(purge)));
    }

    /// Appends a purge that a reply, fetched at `since`, has caused. Returns the mark that the
    /// reply now has: past that purge, unless another has voided one of `heads`.
    pub(crate) fn append_for(&self, purge: Purge, heads: &[&Head], since: Mark) -> Mark {
        self.change(|journal| {
            let is_clear = heads.iter().all(|head| {
                journal.judge(Key::url_in(&head.name), &head.headers, since) == PurgeStatus::Clear
            });
            journal.append(Some(purge));
            if is_clear { journal.head() } else { since }
        })
    }

    /// Whether this node has had word of every member since it started, and if it `expects_peers`, of any.
    pub(crate) fn has_met_the_site(&self, expects_peers: bool) -> bool {
        let roster = self.roster.lock();
        roster.status_of_recovered() == PurgeStatus::Clear
            && (!expects_peers || roster.has_heard_anyone())
    }

    /// The members that have not left.
    pub(crate) fn members(&self) -> Vec<NodeName> {
        let members = self.roster.lock().members().into_iter();
        members.filter_map(|(name, left)| (!left).then_some(name)).collect()
    }

    /// For how long there has been no word of a member. `None` if there has been none in this run.
    pub(crate) fn silence_of(&self, member: &NodeName, now: Timestamp) -> Option<Duration> {
        self.roster.lock().last_heard(member).map(|heard| now.since(heard))
    }

    /// Treats a member as if it had said farewell just now, which peers then hear of in the same way.
    pub(crate) fn forget(&self, member: &NodeName, now: Timestamp) {
        let farewell = Sighting { name: member.clone(), ago: Duration::ZERO, left: true };
        self.roster.lock().note(farewell, now);
        self.review(now);
    }

    /// Counts `peer` as a member, whether or not it ever answers.
    pub(crate) fn admit(&self, peer: &NodeName) {
        self.roster.lock().admit(peer);
    }

    /// Has every message from now on say that this node is leaving.
    pub(crate) fn announce_leaving(&self) {
        self.leaving.store(true, Relaxed);
    }

    /// Makes the journal outlast this process, and if `durably` a power cut too. False if it cannot.
    pub(crate) async fn save(&self, durably: bool) -> bool {
        let goal = self.mark();
        let saved = async {
            self.write().await?;
            if durably { self.sync(goal).await } else { Ok(()) }
        };
        let Err(error) = saved.await else {
            self.failing.store(false, Relaxed);
            return true;
        };
        if !self.failing.swap(true, Relaxed) {
            tracing::warn!(%error, "cannot write the purge log; a restart will doubt every copy");
        }
        let mut file = self.file.clone().lock_owned().await;
        _ = spawn_blocking(move || file.abandon()).await;
        false
    }

    async fn write(&self) -> io::Result<()> {
        let mut file = self.file.clone().lock_owned().await;
        let members = self.roster.lock().members();
        let Some(update) = file.update(&self.journal.read(), members) else { return Ok(()) };
        spawn_blocking(move || file.write(update)).await?
    }

    async fn sync(&self, goal: Mark) -> io::Result<()> {
        let mut synced = self.synced.lock().await;
        if *synced < goal {
            let (file, written) = self.file.lock().await.handle().ok_or(io::ErrorKind::NotFound)?;
            spawn_blocking(move || sync_file(&file)).await??;
            *synced = written;
        }
        Ok(())
    }

    fn change<T>(&self, change: impl FnOnce(&mut Journal) -> T) -> T {
        let mut journal = self.journal.write();
        let result = change(&mut journal);
        if self.head.swap(journal.head().0, Release) != journal.head().0 {
            self.changed.send_replace(());
        }
        result
    }
}

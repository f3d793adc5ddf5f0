//! Fetches ahead for a client that asks for one range after another, as a video player does.

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use cloudlet_http::personal::Sharing;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::ReadPath;
use crate::{
    ByteRange, Request,
    consistency::Head,
    fill::{CollapseScope, Need, Role},
    store::{Entry, Store},
    types::{KeyHash, SLICE},
};

/// As much is fetched ahead as the client has read in a row, up to this.
const MAX_AHEAD: u64 = 2 * SLICE;

/// The bits of a place that hold the length of a run. The others tell whose it is.
const RUN: u64 = (MAX_AHEAD << 1) - 1;
const PLACES: usize = 4096;

pub(super) struct ReadAhead {
    runs: Runs,
    store: Arc<Store>,
}

impl ReadAhead {
    pub(super) fn new(store: Arc<Store>) -> Self {
        Self { runs: Runs::new(), store }
    }

    /// `span` of a body of `length`, and all that might be fetched ahead of `request`.
    pub(super) fn reach(request: &Request, span: &Range<u64>, length: u64) -> Range<u64> {
        let is_bounded = matches!(request.range, Some(ByteRange::Between(..))) && !span.is_empty();
        span.start..if is_bounded { length.min(span.end + MAX_AHEAD) } else { span.end }
    }

    /// Notes that `request` is being answered with `span` of `entry`. If it follows on an earlier
    /// one, this has a fill bring what the next will want.
    pub(super) fn follow(
        &self,
        path: &Arc<ReadPath>,
        request: &Request,
        role: Role,
        (head, entry): (&Arc<Head>, &Arc<Entry>),
        span: &Range<u64>,
    ) {
        let reach = Self::reach(request, span, head.length.unwrap_or_default());
        if reach.end <= span.end || request.purpose.is_background() {
            return;
        }
        let key = request.key.hash();
        let Some(run) = self.runs.extend(key, span) else { return };
        let wanted = span.end..reach.end.min(span.end + run);
        let Some(gap) = path.fills.table.first_gap(key, entry, &wanted) else { return };
        // To wait until a fair part is missing makes fewer requests.
        let is_due = wanted.end - gap.start >= run / 4 || Some(gap.end) == head.length;
        if !is_due || role == Role::Holder || !may_fetch_ahead(path, request, head) {
            return;
        }
        let stretch = Stretch {
            path: path.clone(),
            store: self.store.clone(),
            request: request.clone().in_background(),
            role,
            head: head.clone(),
            entry: entry.clone(),
            wanted,
        };
        // Side by side, it would take a share of the link from bytes that are wanted sooner. If
        // those have not even begun to come, it is the round trip that holds the client up.
        match path.fills.table.bringing(key, gap.start - 1) {
            Some(earlier) => earlier.when_nearly_done(|| stretch.fetch()),
            None => stretch.fetch(),
        }
    }
}

/// Bytes of a stored object that a client is about to ask for.
struct Stretch {
    path: Arc<ReadPath>,
    store: Arc<Store>,
    request: Request,
    role: Role,
    head: Arc<Head>,
    entry: Arc<Entry>,
    wanted: Range<u64>,
}

impl Stretch {
    /// Starts a fill for those that are missing, if the store has room for them.
    fn fetch(self) {
        let Self { path, store, request, role, head, entry, wanted } = self;
        if let Some(gap) = path.fills.table.first_gap(request.key.hash(), &entry, &wanted)
            && store.reserve(&entry, &gap)
        {
            let need = Need::gap(&head, entry.mark(), gap);
            path.fill_for_store(&request, role, need, &CollapseScope::of_variant(&head));
        }
    }
}

/// Whether another range may be asked for in the name of `request`, and would answer the next.
fn may_fetch_ahead(path: &ReadPath, request: &Request, head: &Head) -> bool {
    let directives = &request.directives;
    head.is_resumable()
        && head.is_fresh(request, path.clock.now())
        && head.sharing(request) == Sharing::Shared
        && !request.may_be_signed()
        && !(directives.only_if_cached || directives.no_store)
        && !path.upstream.site.may_be_spread(head)
}

/// The runs of consecutive ranges that clients have lately read, by their key and where they end.
/// So clients need not be told apart. A run stays until another takes its place.
struct Runs(Box<[AtomicU64]>);

impl Runs {
    fn new() -> Self {
        Self((0..PLACES).map(|_| 0.into()).collect())
    }

    /// Notes that `span` has been read. If a run ended at its start, returns how long that is now.
    fn extend(&self, key: KeyHash, span: &Range<u64>) -> Option<u64> {
        let (place, tag) = self.place(key, span.start);
        let before = Some(place.load(Relaxed)).filter(|it| it & !RUN == tag).map(|it| it & RUN);
        let run = (before.unwrap_or(0) + (span.end - span.start)).min(MAX_AHEAD);
        let (place, tag) = self.place(key, span.end);
        place.store(tag | run, Relaxed);
        before.map(|_| run)
    }

    fn place(&self, key: KeyHash, end: u64) -> (&AtomicU64, u64) {
        let hash = xxh3_64_with_seed(&end.to_le_bytes(), key.0);
        (&self.0[hash as usize % PLACES], hash & !RUN)
    }
}

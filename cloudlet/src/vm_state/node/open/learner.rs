//! Learns a state's working set from the reads of its start, and tells the site.

use std::{ops::Range, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{
    sync::watch,
    time::{Instant, timeout},
};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::vm_state::{
    Recorder, StateName, WorkingSet,
    node::{
        record::StateRecord,
        wire::{KnownSet, OpenInfo, SetSource},
        working_sets::WorkingSets,
    },
};

/// A start is the reads within this time of the first.
const START: Duration = Duration::from_secs(60);

/// Another start may follow before this one is over, so the site hears of it as it goes.
const TELL_EVERY: Duration = Duration::from_secs(1);

pub(super) struct Learner {
    lesson: Arc<Mutex<Option<Lesson>>>,
    _open: DropGuard,
}

/// A start that is being watched.
struct Lesson {
    recorder: Recorder,
    first_read: Option<Instant>,
}

/// The task that tells the site. It outlives the open state, to tell the last of it.
struct Teller {
    lesson: Arc<Mutex<Option<Lesson>>>,
    manifest: Vec<u8>,
    /// What earlier starts, which were cut short, have shown.
    earlier: Option<WorkingSet>,
    working_sets: Arc<WorkingSets>,
}

impl Learner {
    /// It learns nothing if the `known` working set is a finished one.
    pub(super) fn start(
        name: &StateName,
        state: &StateRecord,
        known: Option<&(SetSource, WorkingSet)>,
        working_sets: Arc<WorkingSets>,
        report: watch::Sender<OpenInfo>,
    ) -> Self {
        let closed = CancellationToken::new();
        let learner = Self { lesson: Arc::default(), _open: closed.clone().drop_guard() };
        if known.is_some_and(|(source, _)| *source > SetSource::Learning) {
            return learner;
        }
        let files =
            state.files.iter().map(|file| (file.name.clone(), file.size, file.hash.clone()));
        *learner.lesson.lock() =
            Some(Lesson { recorder: Recorder::new(name, files), first_read: None });
        report.send_modify(|info| info.is_learning = true);
        let teller = Teller {
            lesson: learner.lesson.clone(),
            manifest: state.manifest.clone(),
            earlier: known.map(|(_, set)| set.clone()),
            working_sets,
        };
        tokio::spawn(async move {
            teller.run(closed).await;
            report.send_modify(|info| info.is_learning = false);
        });
        learner
    }

    pub(super) fn note(&self, file: usize, bytes: Range<u64>) {
        if let Some(lesson) = &mut *self.lesson.lock() {
            lesson.first_read.get_or_insert_with(Instant::now);
            lesson.recorder.note(file, bytes);
        }
    }
}

impl Teller {
    async fn run(self, closed: CancellationToken) {
        let mut told = 0;
        loop {
            let is_closed = timeout(TELL_EVERY, closed.cancelled()).await.is_ok();
            let Some((seen, is_over)) = self.lesson.lock().as_ref().map(Lesson::so_far) else {
                break;
            };
            if (is_over || seen.pages() > told) && seen.is_scattered() {
                told = seen.pages();
                self.tell(seen, if is_over { SetSource::Learnt } else { SetSource::Learning })
                    .await;
            }
            if is_over || is_closed {
                *self.lesson.lock() = None;
                break;
            }
        }
    }

    async fn tell(&self, seen: WorkingSet, source: SetSource) {
        let set = match &self.earlier {
            Some(earlier) => earlier.followed_by(&seen),
            None => seen,
        };
        let known = KnownSet::new(&self.manifest, source, set.to_record());
        if let Err(error) = self.working_sets.spread(known).await {
            tracing::debug!(%error, "cannot keep the working set of a VM state");
        }
    }
}

impl Lesson {
    /// What has been read, and whether the start is over.
    fn so_far(&self) -> (WorkingSet, bool) {
        let is_over =
            self.recorder.is_full() || self.first_read.is_some_and(|at| at.elapsed() >= START);
        (self.recorder.working_set().clone(), is_over)
    }
}

//! When to look for cloudlets. Requests start the searches that are due, and do not wait for them.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::{Instant, timeout_at};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use super::{finder::Finder, known::KnownCloudlets, settings::Settings};

/// With no cloudlet well, the pause between searches starts at this, and doubles.
const SHORTEST_PAUSE: Duration = Duration::from_secs(2);

/// The pause between searches while a cloudlet is well, and the most that doubling reaches.
const LONGEST_PAUSE: Duration = Duration::from_secs(300);

/// In between, the member list alone is read this often. A rollout changes every address, and a
/// client learns the new ones only while it has an old one left.
const MEMBERS_EVERY: Duration = Duration::from_secs(5);

pub(super) struct Discovery {
    finder: Arc<Finder>,
    known: Arc<KnownCloudlets>,
    follows_members: bool,
    last: Mutex<Option<Search>>,
    first_wait: OnceLock<Instant>,
    network_left: CancellationToken,
}

struct Search {
    began: Instant,
    members_read: Instant,
    /// Until the next, unless a cloudlet is well.
    pause: Duration,
    task: Task,
}

type Task = AbortOnDropHandle<Option<()>>;

impl Search {
    fn new(pause: Duration, task: Task) -> Self {
        Self { began: Instant::now(), members_read: Instant::now(), pause, task }
    }
}

impl Discovery {
    pub(super) fn new(
        settings: Arc<Settings>,
        known: Arc<KnownCloudlets>,
        network_left: CancellationToken,
    ) -> Self {
        Self {
            follows_members: settings.members,
            finder: Arc::new(Finder::new(settings, known.clone())),
            known,
            last: Mutex::default(),
            first_wait: OnceLock::new(),
            network_left,
        }
    }

    pub(super) fn make_due(&self) {
        self.last.lock().take();
    }

    pub(super) fn search_if_due(&self, found: impl FnOnce() -> Vec<String>) {
        let mut last = self.last.lock();
        let pause = match &mut *last {
            None => SHORTEST_PAUSE,
            Some(search) if search.began.elapsed() < search.pause || !search.task.is_finished() => {
                return;
            }
            Some(search) if self.known.are_all_down() => (2 * search.pause).min(LONGEST_PAUSE),
            Some(search) if search.began.elapsed() < LONGEST_PAUSE => {
                if self.follows_members && search.members_read.elapsed() >= MEMBERS_EVERY {
                    search.members_read = Instant::now();
                    search.task = self.spawn(self.finder.clone().follow_members());
                }
                return;
            }
            Some(_) => SHORTEST_PAUSE,
        };
        let found = found();
        self.finder.add_literals(&found);
        *last = Some(Search::new(pause, self.spawn(self.finder.clone().search(found))));
    }

    /// Searches in place of the background task. False if the network changed meanwhile.
    pub(super) async fn search_now(&self, found: Vec<String>) -> bool {
        *self.last.lock() = Some(Search::new(SHORTEST_PAUSE, self.spawn(async {})));
        self.network_left.run_until_cancelled(self.finder.clone().search(found)).await.is_some()
    }

    /// Adds the cloudlets that the app has named, unmeasured. Returns why some name gave none.
    pub(super) async fn resolve_now(&self, found: Vec<String>) -> Option<String> {
        self.finder.resolve_seeds(found).await.1
    }

    /// Only the first requests on a network wait for DNS, and only until `limit`.
    pub(super) async fn names_resolved(&self, limit: Duration) {
        let began = *self.first_wait.get_or_init(Instant::now);
        _ = timeout_at(began + limit, self.finder.first_resolved()).await;
    }

    fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) -> Task {
        let work = self.network_left.clone().run_until_cancelled_owned(work);
        AbortOnDropHandle::new(tokio::spawn(work))
    }
}

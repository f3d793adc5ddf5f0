//! What the code takes from the machine besides files: threads that may block, the page cache,
//! syncs and the wall clock.
//!
//! With the feature `simulation`, a thread can do without them, so that its runs repeat exactly.

use std::{
    fs::File,
    io::{self, IoSliceMut},
    panic::{AssertUnwindSafe, catch_unwind, resume_unwind},
    sync::{OnceLock, mpsc},
    thread,
    time::SystemTime,
};

use rustix::io::{ReadWriteFlags, preadv2};
use tokio::task::JoinHandle;

#[cfg(feature = "simulation")]
thread_local! {
    static WALL_CLOCK: std::cell::Cell<Option<fn() -> SystemTime>> = const { std::cell::Cell::new(None) };
    /// For each inode, how many of its bytes would outlast a power cut.
    static SYNCED: std::cell::RefCell<std::collections::BTreeMap<u64, u64>> = std::cell::RefCell::default();
}

/// From now on this thread does its blocking work itself, and has `wall_clock` tell the time.
#[cfg(feature = "simulation")]
pub fn simulate(wall_clock: fn() -> SystemTime) {
    WALL_CLOCK.set(Some(wall_clock));
}

/// Runs `work` where it may block.
pub fn spawn_blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> JoinHandle<T> {
    #[cfg(feature = "simulation")]
    if WALL_CLOCK.get().is_some() {
        return tokio::spawn(async { work() });
    }
    tokio::task::spawn_blocking(work)
}

/// Fills `buffer` from the page cache, and never waits for the disk. False if not all of it is there.
pub(crate) fn read_if_cached(file: &File, buffer: &mut [u8], offset: u64) -> bool {
    #[cfg(feature = "simulation")]
    if WALL_CLOCK.get().is_some() {
        return false;
    }
    let len = buffer.len();
    preadv2(file, &mut [IoSliceMut::new(buffer)], offset, ReadWriteFlags::NOWAIT) == Ok(len)
}

/// Makes what has been written to `file` outlast a power cut.
pub(crate) fn sync_file(file: &File) -> io::Result<()> {
    #[cfg(feature = "simulation")]
    if WALL_CLOCK.get().is_some() {
        let facts = file.metadata()?;
        let inode = std::os::unix::fs::MetadataExt::ino(&facts);
        SYNCED.with_borrow_mut(|synced| synced.insert(inode, facts.len()));
    }
    file.sync_data()
}

/// How long the file with this inode was when this thread last synced it.
#[cfg(feature = "simulation")]
pub fn synced_length(inode: u64) -> u64 {
    SYNCED.with_borrow(|synced| synced.get(&inode).copied().unwrap_or(0))
}

type Job = Box<dyn FnOnce() + Send>;

/// A thread for blocking work that allocates much. An allocator keeps a heap for each thread, so
/// work that went round the pool would leave its peak behind on every one.
pub(crate) struct OwnThread(OnceLock<mpsc::Sender<Job>>);

impl OwnThread {
    pub(crate) const fn new() -> Self {
        Self(OnceLock::new())
    }

    pub(crate) fn spawn<T: Send + 'static>(
        &'static self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> JoinHandle<T> {
        #[cfg(feature = "simulation")]
        if WALL_CLOCK.get().is_some() {
            return spawn_blocking(work);
        }
        let jobs = self.0.get_or_init(|| {
            let (jobs, queue) = mpsc::channel::<Job>();
            thread::spawn(move || queue.into_iter().for_each(|job| job()));
            jobs
        });
        // The pool does the waiting, so that tokio knows that work is under way.
        spawn_blocking(move || {
            let (done, result) = mpsc::sync_channel(1);
            _ = jobs.send(Box::new(move || _ = done.send(catch_unwind(AssertUnwindSafe(work)))));
            let result = result.recv().expect("the thread outlasts any panic");
            result.unwrap_or_else(|panic| resume_unwind(panic))
        })
    }
}

/// Reads and writes the catalog.
pub(crate) static CATALOG_THREAD: OwnThread = OwnThread::new();

/// Goes over the index and the policy's records, and never waits for the disk.
pub(crate) static INDEX_THREAD: OwnThread = OwnThread::new();

#[expect(clippy::disallowed_methods, reason = "this is what `Clock` reads")]
pub(crate) fn wall_time() -> SystemTime {
    #[cfg(feature = "simulation")]
    if let Some(wall_clock) = WALL_CLOCK.get() {
        return wall_clock();
    }
    SystemTime::now()
}

//! What the code takes from the machine besides files: threads that may block, and the wall clock.
//!
//! With the feature `simulation`, a thread can do without both, so that its runs repeat exactly.

use std::time::SystemTime;

use tokio::task::JoinHandle;

#[cfg(feature = "simulation")]
thread_local! {
    static WALL_CLOCK: std::cell::Cell<Option<fn() -> SystemTime>> = const { std::cell::Cell::new(None) };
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

#[expect(clippy::disallowed_methods, reason = "this is what `Clock` reads")]
pub(crate) fn wall_time() -> SystemTime {
    #[cfg(feature = "simulation")]
    if let Some(wall_clock) = WALL_CLOCK.get() {
        return wall_clock();
    }
    SystemTime::now()
}

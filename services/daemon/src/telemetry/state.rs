//! How the node itself is doing, for probes and status reports.

use std::{
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::Instant;

pub(crate) struct NodeState {
    started: Instant,
    is_stopping: AtomicBool,
    is_leaving: AtomicBool,
    config_problem: Mutex<Option<String>>,
}

impl NodeState {
    /// The state of a node that has just started.
    pub(crate) fn new() -> Self {
        Self {
            started: Instant::now(),
            is_stopping: false.into(),
            is_leaving: false.into(),
            config_problem: Mutex::default(),
        }
    }

    pub(crate) fn uptime(&self) -> Duration {
        self.started.elapsed()
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.is_stopping.load(SeqCst)
    }

    pub(crate) fn set_stopping(&self) {
        self.is_stopping.store(true, SeqCst);
    }

    /// Whether the node is drained, being drained, or stopping.
    pub(crate) fn is_leaving(&self) -> bool {
        self.is_leaving.load(SeqCst)
    }

    pub(crate) fn set_leaving(&self, is_leaving: bool) {
        self.is_leaving.store(is_leaving, SeqCst);
    }

    /// Why the settings in the files are not those in force.
    pub(crate) fn config_problem(&self) -> Option<String> {
        self.config_problem.lock().clone()
    }

    /// Returns the problem that there was before.
    pub(crate) fn set_config_problem(&self, problem: Option<String>) -> Option<String> {
        std::mem::replace(&mut self.config_problem.lock(), problem)
    }
}

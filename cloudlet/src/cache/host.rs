//! Sets up a node's VM states beside its cache. The two share the node's peers, origin and disk.

use std::sync::Arc;

use super::Cache;
use crate::vm_state::States;

impl States {
    /// The states of the node that has `cache`. `origin` is the URL of a folder of exported ones.
    /// [`States::run`] must be running.
    pub fn new(cache: &Cache, origin: Option<&str>) -> Arc<Self> {
        Self::on(cache.host.clone(), origin)
    }
}

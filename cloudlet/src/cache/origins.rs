//! What the node has lately seen of each origin. Routes name the origins, so there are few.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
};

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::{Error, Key, Mode, Reply, Request, Rules, Source, batch, replacement::Slot};

#[derive(Default)]
pub(super) struct Origins(Mutex<HashMap<Arc<str>, OriginState>>);

#[derive(Default)]
pub(super) struct OriginState {
    /// Its last word was a timeout.
    silent: bool,
    /// This node has sent it a client's request, so a connection is warm.
    pub(super) contacted: bool,
    /// The copies to validate when it is next contacted.
    pub(super) waiting: VecDeque<(Slot, Rules)>,
    /// Its batch endpoint, if it has named one.
    pub(super) endpoint: Option<Key>,
    /// Where its changes go on from, and when they were last asked for.
    pub(super) cursor: String,
    pub(super) followed: Option<Instant>,
}

impl Origins {
    /// Takes note of how a fetch for `request` went.
    pub(super) fn note(&self, request: &Request, outcome: Result<&Reply, &Error>) {
        self.with(request.key.root(), |origin| {
            let Ok(reply) = outcome else {
                origin.silent = matches!(outcome, Err(Error::Timeout(_)));
                return;
            };
            origin.silent &= reply.source != Source::Origin;
            // Only a reply that has come through a peer has had its age worked out.
            origin.contacted |= reply.age.is_none() && !request.is_errand();
            let path = reply.headers.get(batch::HEADER).and_then(|path| path.to_str().ok());
            if let Some(path) = path.filter(|path| path.starts_with('/') && !path.contains(' '))
                && matches!(request.rules.mode, Mode::Adaptive | Mode::Push)
            {
                origin.endpoint = Some(Key::new([request.key.root(), path].concat()));
            }
        });
    }

    pub(super) fn is_silent(&self, key: &Key) -> bool {
        self.0.lock().get(key.root()).is_some_and(|origin| origin.silent)
    }

    pub(super) fn roots(&self) -> Vec<Arc<str>> {
        self.0.lock().keys().cloned().collect()
    }

    pub(super) fn with<T>(&self, root: &str, action: impl FnOnce(&mut OriginState) -> T) -> T {
        let mut all = self.0.lock();
        match all.get_mut(root) {
            Some(origin) => action(origin),
            None => action(all.entry(root.into()).or_default()),
        }
    }
}

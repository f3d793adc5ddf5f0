//! What the node has lately seen of each origin. Routes name the origins, so there are few.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
};

use http::HeaderMap;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::{Error, Key, Mode, Reply, Request, Rules, Source, batch, types::Slot};

const MAX_PATH: usize = 256;
const MAX_HEARD_OF: usize = 1024;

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
    /// It has named it to this node, and not only to a peer.
    has_named_it: bool,
    /// Its copies are being validated now.
    pub(super) is_busy: bool,
    /// Where its changes go on from, and when they were last asked for.
    pub(super) cursor: String,
    pub(super) followed: Option<Instant>,
}

impl Origins {
    /// Takes note of how a fetch for `request` went.
    pub(super) fn note(&self, request: &Request, outcome: Result<&Reply, &Error>) {
        self.with(request.key.root(), |origin| {
            let Ok(reply) = outcome else {
                origin.silent = matches!(outcome, Err(Error::Timeout(_) | Error::CutOff(_)));
                return;
            };
            origin.silent &= reply.source != Source::Origin;
            // Only a reply that has come through a peer has had its age worked out.
            origin.contacted |= reply.age.is_none() && !request.is_refresh();
        });
        if let Ok(reply) = outcome {
            self.note_endpoint(request, &reply.headers);
        }
    }

    /// Takes note of the batch endpoint that a reply to `request` names, if it names one.
    pub(super) fn note_endpoint(&self, request: &Request, reply: &HeaderMap) {
        let path = reply.get(batch::HEADER).and_then(|path| path.to_str().ok());
        if let Some(path) = path
            .filter(|path| path.starts_with('/') && path.len() <= MAX_PATH && !path.contains(' '))
            && matches!(request.rules.mode, Mode::Adaptive | Mode::Push)
        {
            let endpoint = Some(Key::new([request.key.root(), path].concat()));
            self.with(request.key.root(), |origin| {
                (origin.endpoint, origin.has_named_it) = (endpoint, true)
            });
        }
    }

    /// The node that follows an origin's changes may hold nothing of it, so nodes tell each other.
    pub(super) fn named_endpoints(&self) -> Vec<String> {
        let all = self.0.lock();
        let named = all.values().filter(|origin| origin.has_named_it);
        named.filter_map(|origin| Some(origin.endpoint.as_ref()?.url().into())).collect()
    }

    pub(super) fn hear_of(&self, endpoints: Vec<String>) {
        let mut all = self.0.lock();
        for endpoint in endpoints.into_iter().map(Key::new) {
            if all.len() < MAX_HEARD_OF || all.contains_key(endpoint.root()) {
                let origin = all.entry(endpoint.root().into()).or_default();
                if !origin.has_named_it {
                    origin.endpoint = Some(endpoint);
                }
            }
        }
    }

    pub(super) fn is_silent(&self, key: &Key) -> bool {
        self.0.lock().get(key.root()).is_some_and(|origin| origin.silent)
    }

    /// The origins that may have work for a piggyback, now marked as busy.
    pub(super) fn claim_idle(&self) -> Vec<Arc<str>> {
        let mut all = self.0.lock();
        let idle =
            all.iter_mut().filter(|(_, o)| !o.is_busy && (o.contacted || o.endpoint.is_some()));
        let claim = |(root, origin): (&Arc<str>, &mut OriginState)| {
            origin.is_busy = true;
            root.clone()
        };
        idle.map(claim).collect()
    }

    pub(super) fn with<T>(&self, root: &str, action: impl FnOnce(&mut OriginState) -> T) -> T {
        let mut all = self.0.lock();
        match all.get_mut(root) {
            Some(origin) => action(origin),
            None => action(all.entry(root.into()).or_default()),
        }
    }
}

//! What the node has lately seen of each origin. Routes name the origins, so there are few.

use std::{collections::HashMap, sync::Arc};

use http::HeaderMap;
use parking_lot::Mutex;

use super::Sender;
use crate::{Error, Key, Mode, Reply, Request, Source, batch};

/// The longest path of a batch endpoint.
const MAX_PATH: usize = 256;

/// Peers can make the table grow only up to this many origins.
const MAX_HEARD_OF: usize = 1024;

/// By [root](Key::root).
#[derive(Default)]
pub(crate) struct OriginTable(Mutex<HashMap<Arc<str>, OriginState>>);

#[derive(Default)]
struct OriginState {
    /// The last request to it timed out.
    is_silent: bool,
    /// This node has sent it a client's request, so a connection is warm.
    was_contacted: bool,
    /// Its batch endpoint, if it has named one.
    endpoint: Option<Key>,
    /// It has named the endpoint to this node, and not only to a peer.
    is_first_hand: bool,
}

impl OriginTable {
    pub(crate) fn note_reply(&self, request: &Request, reply: &Reply, sender: Sender) {
        self.with(request.key.root(), |origin| {
            origin.is_silent &= reply.source != Source::Origin;
            origin.was_contacted |= sender == Sender::Origin && !request.is_refresh();
        });
        self.note_endpoint(request, &reply.headers);
    }

    pub(crate) fn note_failure(&self, request: &Request, error: &Error) {
        if *error != Error::Overloaded {
            let is_silent = matches!(error, Error::Timeout(_) | Error::CutOff(_));
            self.with(request.key.root(), |origin| origin.is_silent = is_silent);
        }
    }

    /// Takes note of the batch endpoint that a reply to `request` names, if it names one.
    pub(crate) fn note_endpoint(&self, request: &Request, reply: &HeaderMap) {
        let path = reply.get(batch::HEADER).and_then(|path| path.to_str().ok());
        if let Some(path) = path
            .filter(|path| path.starts_with('/') && path.len() <= MAX_PATH && !path.contains(' '))
            && matches!(request.rules.mode, Mode::Adaptive | Mode::Push)
        {
            let endpoint = Key::new([request.key.root(), path].concat());
            self.with(request.key.root(), |origin| {
                origin.endpoint = Some(endpoint);
                origin.is_first_hand = true;
            });
        }
    }

    /// The batch endpoints to tell peers of. The node that follows an origin's changes for the
    /// site may hold nothing from that origin, and would otherwise never learn of its endpoint.
    pub(crate) fn named_endpoints(&self) -> Vec<String> {
        let all = self.0.lock();
        let named = all.values().filter(|origin| origin.is_first_hand);
        named.filter_map(|origin| Some(origin.endpoint.as_ref()?.url().into())).collect()
    }

    /// Takes note of the batch endpoints that a peer has told of.
    pub(crate) fn hear_of(&self, endpoints: Vec<String>) {
        let mut all = self.0.lock();
        for endpoint in endpoints.into_iter().map(Key::new) {
            if all.len() < MAX_HEARD_OF || all.contains_key(endpoint.root()) {
                let origin = all.entry(endpoint.root().into()).or_default();
                if !origin.is_first_hand {
                    origin.endpoint = Some(endpoint);
                }
            }
        }
    }

    pub(crate) fn endpoint(&self, root: &str) -> Option<Key> {
        self.0.lock().get(root)?.endpoint.clone()
    }

    /// Whether the last request to the origin of `key` timed out.
    pub(crate) fn is_silent(&self, key: &Key) -> bool {
        self.0.lock().get(key.root()).is_some_and(|origin| origin.is_silent)
    }

    /// Whether a client's request has gone to the origin since the last call.
    pub(crate) fn take_contact(&self, root: &str) -> bool {
        self.with(root, |origin| std::mem::take(&mut origin.was_contacted))
    }

    /// The origins that have been contacted, or have a batch endpoint to follow.
    pub(crate) fn active(&self) -> Vec<Arc<str>> {
        let all = self.0.lock();
        let active = all.iter().filter(|(_, o)| o.was_contacted || o.endpoint.is_some());
        active.map(|(root, _)| root.clone()).collect()
    }

    fn with<T>(&self, root: &str, action: impl FnOnce(&mut OriginState) -> T) -> T {
        let mut all = self.0.lock();
        match all.get_mut(root) {
            Some(origin) => action(origin),
            None => action(all.entry(root.into()).or_default()),
        }
    }
}

//! Gives what only this node has to the nodes that stay: pushed states, then pins, then cache.

use std::{
    collections::{BTreeMap, HashSet},
    fmt,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use cloudlet_core::{Cache, Keep, NodeName, Pin, PinId, Request, vm_state::States};
use cloudlet_proto::v1::DrainResponse;
use futures_util::{FutureExt, StreamExt, stream};
use parking_lot::Mutex;
use tokio::time::timeout;
use tonic::{Code, Status};

use super::{Placer, Site};
use crate::{routes::LiveRoutes, telemetry::NodeState};

/// How many pins or objects are handed over at a time.
const AT_ONCE: usize = 16;

/// The cause for whatever no attempt has ended for.
const OUT_OF_TIME: &str = "the time ran out";

const UNREAD: &str = "the data folder has not been read; the log says if that has failed";

const PERSONAL: &str = "its copy is one user's, and cannot be asked for without their credentials; \
    unpin it, and warm it again when this node has left";

/// So many are named in one sentence. The log has them all.
const NAMED: usize = 10;

pub(crate) struct Drainer {
    pub(crate) site: Arc<Site>,
    pub(crate) cache: Arc<Cache>,
    pub(crate) states: Arc<States>,
    pub(crate) placer: Arc<Placer>,
    pub(crate) routes: LiveRoutes,
    pub(crate) state: Arc<NodeState>,
}

/// One attempt to empty the node, and how far it has come.
pub(crate) struct Drain {
    node: Arc<Drainer>,
    /// The pins that no other node has taken, with why if that has been tried.
    pins: Mutex<BTreeMap<PinId, Option<String>>>,
    /// The catalog had been read when they were listed.
    has_all_pins: AtomicBool,
    /// The peers that are leaving too, or have fallen silent.
    gone: Mutex<HashSet<NodeName>>,
    objects_moved: AtomicU64,
}

/// The pushed states and pins that a node has stopped with, and that no node which stays has.
/// They are still in its data folder.
#[derive(Debug)]
pub struct LeftBehind(Vec<(String, String)>);

impl Drainer {
    /// While this is set, the node takes nothing to keep and no node counts on its copies.
    pub(crate) fn set_leaving(&self, is_leaving: bool) {
        let is_leaving = is_leaving || self.state.is_stopping();
        self.state.set_leaving(is_leaving);
        self.states.set_leaving(is_leaving);
    }

    /// Whether the site has no other member, in reach or not.
    pub(crate) fn is_alone(&self) -> bool {
        self.cache.roster().is_empty() && self.site.reachable().is_empty()
    }

    pub(crate) fn begin(self: &Arc<Self>) -> Drain {
        self.set_leaving(true);
        let drain = Drain {
            node: self.clone(),
            pins: Mutex::default(),
            has_all_pins: false.into(),
            gone: Mutex::default(),
            objects_moved: 0.into(),
        };
        drain.list_pins();
        drain
    }
}

impl Drain {
    /// Hands all over. Cached objects get no more time than `for_cache`.
    pub(crate) async fn run(&self, for_cache: Duration) {
        let states = &self.node.states;
        states.hand_over().await;
        let were_safe = states.stranded().is_empty();
        self.move_pins().await;
        states.restore_copies().await;
        if timeout(for_cache, self.move_objects()).await.is_err() {
            tracing::info!(out_of_time = true, "not all cached objects were handed over");
        }
        // A node that was counted on may have begun to leave since.
        if were_safe && !states.stranded().is_empty() {
            states.hand_over().await;
        }
    }

    pub(crate) fn progress(&self) -> DrainResponse {
        DrainResponse {
            states_left: self.node.states.stranded().len() as u64,
            pins_left: self.pins.lock().len() as u64,
            objects_moved: self.objects_moved.load(Relaxed),
            ..DrainResponse::default()
        }
    }

    /// Logs the outcome, with a line for each state and pin that is left.
    pub(crate) async fn conclude(&self) -> Result<(), LeftBehind> {
        let objects = self.objects_moved.load(Relaxed);
        if objects > 0 {
            tracing::info!(objects, "handed objects over to peers");
        }
        let or_late = |cause: Option<String>| cause.unwrap_or_else(|| OUT_OF_TIME.into());
        let states = self.node.states.stranded().into_iter();
        let mut left: Vec<_> =
            states.map(|it| (format!("the state {}", it.name), or_late(it.cause))).collect();
        let pins = self.pins.lock().clone();
        for (id, cause) in pins {
            let what = match self.describe(id).await.url {
                Some(url) => format!("the pin of {}", url.split('?').next().unwrap_or_default()),
                None => "the pin of an object that is not stored now".into(),
            };
            left.push((what, or_late(cause)));
        }
        let are_known =
            [("states", self.node.states.are_known()), ("pins", self.has_all_pins.load(Relaxed))];
        for (kind, _) in are_known.into_iter().filter(|(_, are_known)| !are_known) {
            left.push((format!("any {kind} that this node has"), UNREAD.into()));
        }
        let left = LeftBehind(left);
        left.lines().for_each(|line| tracing::warn!("left behind: {line}"));
        if left.0.is_empty() { Ok(()) } else { Err(left) }
    }

    /// Tells the log what the last node of a site keeps.
    pub(crate) fn note_what_stays(&self) {
        let DrainResponse { states_left: states, pins_left: pins, .. } = self.progress();
        if states + pins > 0 {
            tracing::warn!(
                states,
                pins,
                "this is the site's only node, so its data folder has the only copies"
            );
        }
    }

    async fn describe(&self, id: PinId) -> Pin {
        self.node.cache.pin(id, |url| self.node.routes.load().rules_for(url)).await
    }

    fn list_pins(&self) {
        let cache = &self.node.cache;
        self.has_all_pins.store(cache.pins_are_known().now_or_never().is_some(), Relaxed);
        *self.pins.lock() = cache.pins().into_iter().map(|id| (id, None)).collect();
    }

    async fn move_pins(&self) {
        self.node.cache.pins_are_known().await;
        self.list_pins();
        let ids: Vec<_> = self.pins.lock().keys().copied().collect();
        let move_one = |id| async move {
            let outcome = self.move_pin(id).await;
            let mut pins = self.pins.lock();
            match outcome {
                Ok(()) => pins.remove(&id),
                Err(cause) => pins.insert(id, Some(cause)),
            };
        };
        stream::iter(ids).for_each_concurrent(AT_ONCE, move_one).await;
    }

    /// Has the first node in the key's order take it that can, whether or not that has a copy.
    async fn move_pin(&self, id: PinId) -> Result<(), String> {
        let pin = self.describe(id).await;
        if pin.has_body && pin.copies.is_empty() {
            return Err(PERSONAL.into());
        }
        let mut cause = "no other node stays in the site, or none can be reached".to_owned();
        for node in pin.keepers.iter().filter(|node| self.stays(node)) {
            match self.node.placer.give_pin(node, id, &pin).await {
                Ok(()) => return Ok(()),
                Err(refusal) => {
                    cause = format!("{node}: {}", self.noting_who_is_gone(node, refusal).message())
                }
            }
        }
        Err(cause)
    }

    /// Offers each object that only this node holds to its next home, the most valuable first.
    async fn move_objects(&self) {
        let Drainer { site, cache, placer, routes, .. } = &*self.node;
        let anyone_stays =
            |_: &_| std::future::ready(site.reachable().iter().any(|peer| self.stays(&peer.name)));
        let offer = |(request, keep): (Request, Keep)| async move {
            let keepers = if keep == Keep::Pin { Vec::new() } else { cache.keepers(request.key()) };
            for next_home in keepers.iter().filter(|node| self.stays(node)) {
                let kept = placer.keep_at(next_home, request.clone(), keep).await;
                match kept.map_err(|refusal| self.noting_who_is_gone(next_home, refusal).code()) {
                    Ok(_) => _ = self.objects_moved.fetch_add(1, Relaxed),
                    Err(Code::Cancelled) => continue,
                    Err(_) => {}
                }
                return;
            }
        };
        let objects = cache.unique_objects(|url| routes.load().rules_for(url));
        objects.take_while(anyone_stays).for_each_concurrent(AT_ONCE, offer).await;
    }

    fn stays(&self, node: &NodeName) -> bool {
        *node != self.node.site.me && !self.gone.lock().contains(node)
    }

    fn noting_who_is_gone(&self, node: &NodeName, refusal: Status) -> Status {
        if refusal.code() == Code::Cancelled {
            self.gone.lock().insert(node.clone());
        }
        refusal
    }
}

impl LeftBehind {
    /// What each is, and why it has found no place.
    pub(crate) fn lines(&self) -> impl Iterator<Item = String> {
        self.0.iter().map(|(what, cause)| format!("{what}: {cause}"))
    }
}

impl fmt::Display for LeftBehind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let named: Vec<_> = self.0.iter().take(NAMED).map(|(what, _)| what.as_str()).collect();
        write!(f, "no node that stays has {}", named.join(", "))?;
        if self.0.len() > NAMED {
            write!(f, " and {} more, which the log names", self.0.len() - NAMED)?;
        }
        write!(f, "; keep this node's data folder, and start it again")
    }
}

impl std::error::Error for LeftBehind {}

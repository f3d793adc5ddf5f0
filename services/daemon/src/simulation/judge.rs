//! Holds each reply of a simulated site against the promises.

use std::{cell::RefCell, collections::BTreeMap, rc::Rc, time::Duration};

use tokio::time::timeout;

use super::{
    client::{self, Door},
    cloud::{Cloud, OBJECTS, content},
};

pub(super) const ORIGIN_TIMEOUT: Duration = Duration::from_secs(2);

/// No request may take longer, whatever happens.
const DEADLINE: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub(super) struct Judge {
    cloud: Cloud,
    pub(super) facts: Rc<RefCell<Facts>>,
}

#[derive(Default)]
pub(super) struct Facts {
    /// The oldest version of each object that each node may serve.
    floors: BTreeMap<String, [u32; OBJECTS.len()]>,
    /// Until when each node is down, or cannot reach the origin.
    pub(super) excused: BTreeMap<String, Duration>,
    /// The objects that nodes may hold in pieces, since a range of them has been asked for.
    in_pieces: [bool; OBJECTS.len()],
    pub(super) under_way: usize,
    pub(super) history: Vec<String>,
}

fn now() -> Duration {
    turmoil::sim_elapsed().unwrap()
}

impl Judge {
    pub(super) fn new(cloud: Cloud) -> Self {
        Self { cloud, facts: Rc::default() }
    }

    pub(super) fn note(&self, at: Duration, event: String) {
        println!("{at:9.3?} {event}");
        self.facts.borrow_mut().history.push(format!("{at:?} {event}"));
    }

    /// For the client's own jobs.
    pub(super) fn note_now(&self, event: String) {
        self.note(now(), event);
    }

    /// Has the story wait for `job` before it ends.
    pub(super) async fn waits_for<T>(&self, job: impl Future<Output = T>) -> T {
        self.facts.borrow_mut().under_way += 1;
        let done = job.await;
        self.facts.borrow_mut().under_way -= 1;
        done
    }

    /// Contact has returned, so a purge that any node has confirmed binds all of `nodes`.
    pub(super) fn bind_all(&self, nodes: &[String]) {
        let floors = &mut self.facts.borrow_mut().floors;
        let highest =
            std::array::from_fn(|object| floors.values().map(|all| all[object]).max().unwrap_or(0));
        floors.extend(nodes.iter().map(|node| (node.clone(), highest)));
    }

    pub(super) async fn get(self, node: String, door: Door, object: usize, from: usize) {
        let began = now();
        let current = self.cloud.version(object);
        let floor = self.facts.borrow().floors.get(&node).map_or(0, |floors| floors[object]);
        let what =
            format!("get {object} from byte {from} at {node} by {door:?}, begun at {began:?}");
        self.facts.borrow_mut().in_pieces[object] |= from > 0;
        let reply = self.waits_for(timeout(DEADLINE, client::get(&node, door, object, from))).await;
        let is_excused =
            self.facts.borrow().excused.get(&node).is_some_and(|&until| until >= began);
        match reply {
            Ok(Ok((version, body))) => {
                self.note(now(), format!("{what}: version {version}"));
                assert!(body == content(object, version)[from..], "wrong bytes: {what}");
                assert!(version >= floor, "a purged version: {what}");
            }
            Ok(Err(error)) => {
                self.note(now(), format!("{what}: {error}"));
                // A body in slices or pieces fails, rather than join two versions.
                let may_have_changed = (object == OBJECTS.len() - 1
                    || self.facts.borrow().in_pieces[object])
                    && (current > floor || self.cloud.version(object) > current);
                assert!(
                    is_excused || may_have_changed,
                    "an error though the origin was in reach: {what}"
                );
            }
            Err(_) => assert!(is_excused, "no answer: {what}"),
        }
    }

    pub(super) async fn purge(self, node: String, object: usize, by_tag: bool) {
        let version = self.cloud.version(object);
        let json = match by_tag {
            true => format!(r#"{{"tag": "tag-{object}"}}"#),
            false => format!(r#"{{"url": "http://cloud/{object}"}}"#),
        };
        let confirmed = self.waits_for(timeout(DEADLINE, client::purge(&node, json))).await;
        let confirmed = confirmed.ok().and_then(Result::ok).unwrap_or_default();
        self.note(
            now(),
            format!("purge of {object} before version {version} at {node}: {confirmed:?}"),
        );
        let facts = &mut *self.facts.borrow_mut();
        for node in confirmed {
            let floor = &mut facts.floors.entry(node).or_default()[object];
            *floor = version.max(*floor);
        }
    }
}

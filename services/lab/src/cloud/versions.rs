//! Which of the demo cloud's objects have changed, and the batch endpoint that tells of it.

use cloudlet_core::{
    Purge, Scope,
    batch::{Answer, Call, Get, Status},
};
use foldhash::HashMap;
use http::header;

use crate::content::Object;

const MAX_CHANGES: usize = 1 << 20;
const PAGE: usize = 1024;

#[derive(Debug, Default)]
pub(super) struct Versions {
    /// How often each object has changed, by its path.
    counts: HashMap<String, u64>,
    /// A cursor is a position in this.
    changes: Vec<Object>,
}

impl Versions {
    pub(super) fn etag(&self, object: Object) -> String {
        format!("\"{}\"", 1 + self.counts.get(&object.path()).unwrap_or(&0))
    }

    /// False if the cloud has had all the changes that it takes.
    pub(super) fn change(&mut self, object: Object) -> bool {
        let has_room = self.changes.len() < MAX_CHANGES;
        if has_room {
            *self.counts.entry(object.path()).or_default() += 1;
            self.changes.push(object);
        }
        has_room
    }

    pub(super) fn answer(&self, call: Call) -> Answer {
        let mut answer = Answer::default();
        answer.replies = call.requests.iter().map(|get| self.status(get)).collect();
        if let Some(cursor) = call.cursor {
            let known = cursor.parse().ok().filter(|&seen| seen <= self.changes.len());
            let from = known.unwrap_or(self.changes.len());
            let page = self.changes[from..].iter().take(PAGE);
            answer.changes = page.filter_map(|o| Purge::new(Scope::Url, &o.path()).ok()).collect();
            answer.cursor = Some((from + answer.changes.len()).to_string());
            answer.more = from + PAGE < self.changes.len();
            answer.reset = known.is_none();
        }
        answer
    }

    fn status(&self, get: &Get) -> Status {
        let mut reply = Status::default();
        let headers = get.headers.to_map();
        let is_held = |etag| headers.get(header::IF_NONE_MATCH).is_some_and(|held| *held == etag);
        reply.status = match Object::from_path(&get.path).map(|object| is_held(self.etag(object))) {
            Some(true) => 304,
            Some(false) => 200,
            None => 404,
        };
        reply
    }
}

//! Lets one of the requests for the same bytes go to the origin first. If it brings a body, the
//! others can name that body's tag, and need only a 304 each.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use dashmap::{DashMap, Entry};
use http::{HeaderValue, header};
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;

use crate::{Request, types::KeyHash};

/// The longest wait for others' replies: if the site has no body, and if it has one that may just
/// have changed. After that a second download may begin, which is dropped when its tag proves known.
const PATIENCE_FOR_A_BODY: Duration = Duration::from_secs(5);
const PATIENCE_FOR_A_CHANGE: Duration = Duration::from_secs(1);

/// A key, and the range that is asked of it.
type Wanted = (KeyHash, Option<HeaderValue>);

#[derive(Default)]
pub(crate) struct Turns(DashMap<Wanted, Arc<First>>);

/// The request that has gone first.
struct First {
    credentials: blake3::Hash,
    ending: OnceLock<Ending>,
    is_over: CancellationToken,
}

enum Ending {
    Answered,
    Refused,
    NeededNoBody,
}

/// Others wait until this is dropped. Unless they are told how it ended, the next then goes first.
pub(super) struct Turn<'a> {
    turns: &'a Turns,
    wanted: Wanted,
    first: Arc<First>,
}

impl Turns {
    /// Returns when `request` should be sent, with a turn if it goes first.
    pub(super) async fn take(&self, request: &Request, expects_body: bool) -> Option<Turn<'_>> {
        let wanted = (request.key.hash(), request.headers.get(header::RANGE).cloned());
        let credentials = request.credentials();
        let patience = if expects_body { PATIENCE_FOR_A_BODY } else { PATIENCE_FOR_A_CHANGE };
        let deadline = Instant::now() + patience;
        loop {
            let other = match self.0.entry(wanted.clone()) {
                Entry::Occupied(other) => other.get().clone(),
                Entry::Vacant(free) => {
                    let (ending, is_over) = Default::default();
                    let first = Arc::new(First { credentials, ending, is_over });
                    free.insert(first.clone());
                    return Some(Turn { turns: self, wanted, first });
                }
            };
            timeout_at(deadline, other.is_over.cancelled()).await.ok()?;
            match other.ending.get() {
                Some(Ending::Refused) if other.credentials != credentials => {}
                Some(Ending::NeededNoBody) if expects_body => {}
                None => {}
                Some(_) => return None,
            }
        }
    }
}

impl Turn<'_> {
    /// The others would gain nothing by waiting longer.
    pub(super) fn answered(&self) {
        _ = self.first.ending.set(Ending::Answered);
    }

    /// Its client had the body, which the site may still lack.
    pub(super) fn needed_no_body(&self) {
        _ = self.first.ending.set(Ending::NeededNoBody);
    }

    /// A client with other credentials may still get a body.
    pub(super) fn refused(&self) {
        _ = self.first.ending.set(Ending::Refused);
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.turns.0.remove(&self.wanted);
        self.first.is_over.cancel();
    }
}

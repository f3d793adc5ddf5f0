//! A copy, as a lookup returns it.

use std::sync::Arc;

use super::entry::Entry;
use crate::{
    Request, Timestamp,
    consistency::{Head, purge::PurgeStatus},
    types::StaleReason,
};

/// A stored object. What it has on disk stays readable while it is held, even after an eviction.
#[derive(Clone)]
pub(crate) struct Stored {
    pub(crate) head: Arc<Head>,
    pub(crate) entry: Arc<Entry>,
    pub(crate) purge_status: PurgeStatus,
}

impl Stored {
    pub(crate) fn is_fresh(&self, request: &Request, now: Timestamp) -> bool {
        // A grant is newer than any doubt.
        (self.purge_status == PurgeStatus::Clear || self.head.is_checked)
            && self.head.is_fresh(request, now)
    }

    /// After a soft purge, the old version may be served only if the origin fails.
    pub(crate) fn may_serve_stale(
        &self,
        reason: StaleReason,
        request: &Request,
        now: Timestamp,
    ) -> bool {
        if reason == StaleReason::Disconnected
            && request.rules.serve_offline
            && self.head.may_serve_offline(request)
        {
            return true;
        }
        let at_worst = if reason.is_failure() { PurgeStatus::Outdated } else { PurgeStatus::Clear };
        self.purge_status <= at_worst && self.head.may_serve_stale(reason, request, now)
    }

    /// Why this may not stand in for an origin that is out of reach. `None` unless `serve-offline`
    /// would change that, so that nobody learns of another user's copy.
    pub(crate) fn why_withheld(&self, request: &Request, now: Timestamp) -> Option<&'static str> {
        let why = match self.head.may_serve_stale(StaleReason::Disconnected, request, now) {
            _ if !self.is_whole() || !self.head.may_serve_offline(request) => return None,
            _ if self.purge_status == PurgeStatus::Doubtful => {
                "this node has been out of touch with others, and may have missed its purge"
            }
            false => "the request, the reply or the route's settings do not allow a stale one",
            true => return None,
        };
        (!request.rules.serve_offline).then_some(why)
    }

    pub(crate) fn is_whole(&self) -> bool {
        self.head.length.is_some_and(|length| self.entry.first_gap(&(0..length)).is_none())
    }
}

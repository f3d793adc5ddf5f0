//! Gives a stored copy what the origin has just said about it.

use std::sync::Arc;

use http::{HeaderMap, StatusCode};

use super::Cache;
use crate::{
    Request, Timestamp,
    consistency::{
        Arrival, Head,
        purge::{Mark, PurgeStatus},
    },
    store::Stored,
    types::History,
};

/// Gives `head` the history that a peer has `told`, or else carries on that of the `earlier` copy.
pub(super) fn inherit(
    head: &mut Head,
    told: Option<History>,
    earlier: Option<&Stored>,
    request: &Request,
) {
    if let Some(history) = told {
        return head.history = history;
    }
    if let Some(Stored { head: earlier, entry, .. }) = earlier {
        head.succeed(earlier, entry.reads().saturating_add((!request.is_refresh()).into()));
    }
    head.history.is_personal = request.names_a_user();
}

impl Cache {
    /// Stores `renewed` for the body of `stale`, as the result of a validation that began at `mark`.
    pub(super) async fn renew(
        &self,
        Stored { head, entry, .. }: &Stored,
        renewed: Head,
        request: &Request,
        mark: Mark,
    ) -> Arc<Head> {
        // The new head may lack the tag by which the old one has been purged meanwhile.
        let purge_status = self.purges.judge(head, mark);
        if !renewed.is_storable(request) || renewed.variant != head.variant {
            self.store.remove(entry);
        } else if purge_status == PurgeStatus::Clear {
            self.store.set_head(entry, &renewed, mark).await;
            self.store.commit(entry).await;
        }
        Arc::new(renewed)
    }

    /// The origin's 200 to a HEAD renews the copy, or shows it to be outdated (RFC 9111, 4.3.5).
    pub(super) async fn learn_from_head(
        &self,
        request: &Request,
        headers: HeaderMap,
        mark: Mark,
        asked: Timestamp,
    ) {
        if request.directives.no_store {
            return;
        }
        let Some(stored) = self.store.find(request).await else { return };
        let arrival = Arrival::from_origin(&headers, asked, self.clock.now());
        let told = Head::new("", StatusCode::OK, headers, None, arrival);
        let same_length = told.length.zip(stored.head.length).is_none_or(|(new, old)| new == old);
        if !(same_length && stored.head.has_validators_of(&told.headers)) {
            self.store.remove(&stored.entry);
            if let Some(purge) = stored.head.outdated_by(&told, request, arrival.at) {
                self.spread_news(purge, &stored.head, mark).await;
            }
        } else if stored.head.has_validator() && stored.is_whole() {
            let mut renewed = stored.head.refreshed(request, told.headers, arrival);
            inherit(&mut renewed, None, Some(&stored), request);
            self.renew(&stored, renewed, request, mark).await;
        }
    }
}

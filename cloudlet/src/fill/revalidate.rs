//! Applies what the origin has just said about a stored copy: that it is current, or that it is not.
//!
//! Every 304 ends in [`Revalidator::renew`], whether it came to a fill or in a batch, and so does
//! the reply to a HEAD that confirms a copy.

use std::sync::Arc;

use async_trait::async_trait;
use cloudlet_http::personal::Sharing;
use http::{HeaderMap, StatusCode, header};

use crate::{
    Clock, Purge, Request, Timestamp,
    consistency::{
        Arrival, Audience, Head, keep_impersonal_and_tags,
        purge::{Mark, PurgeStatus, Purges},
    },
    store::{Store, Stored},
    types::{ANONYMOUS, History},
    upstream::Sender,
};

/// Takes a purge to the rest of the site.
#[async_trait]
pub(crate) trait PurgeSender: Send + Sync {
    /// Sends the `purge` that the origin's reply has caused, to a fetch that began at `since`.
    /// Returns the mark that the reply now has, so that its own purge does not void it. A purge of
    /// any of `heads` since then still does.
    async fn send(&self, purge: Purge, heads: &[&Head], since: Mark) -> Mark;
}

/// Word that a stored copy is still current.
pub(crate) struct NotModified {
    pub(super) headers: HeaderMap,
    pub(super) arrival: Arrival,
    pub(super) sender: Sender,
    /// The object's history, if a peer has told it.
    pub(super) history: Option<History>,
}

impl NotModified {
    pub(crate) fn from_origin(mut headers: HeaderMap, asked: Timestamp, clock: Clock) -> Self {
        let arrival = Arrival::just_now(&mut headers, asked, clock);
        Self { headers, arrival, sender: Sender::Origin, history: None }
    }
}

/// The heads that follow from a 304.
pub(crate) struct Renewal {
    /// For the request that has got it.
    pub(super) own: Arc<Head>,
    /// For others who have waited for it.
    pub(super) shared: Arc<Head>,
    pub(super) mark: Mark,
}

pub(crate) struct Revalidator {
    store: Arc<Store>,
    site: Arc<dyn PurgeSender>,
    purges: Arc<Purges>,
    clock: Clock,
}

impl Revalidator {
    pub(crate) fn new(
        store: Arc<Store>,
        site: Arc<dyn PurgeSender>,
        purges: Arc<Purges>,
        clock: Clock,
    ) -> Self {
        Self { store, site, purges, clock }
    }

    /// Gives `stale` the head that follows from `news`, the reply to a `request` that was sent at
    /// `mark`.
    pub(crate) async fn renew(
        &self,
        stale: &Stored,
        request: &Request,
        news: NotModified,
        mut mark: Mark,
    ) -> Renewal {
        let refreshed = |headers| {
            let mut head = stale.head.refreshed(request, headers, news.arrival);
            inherit_history(&mut head, news.history, Some(stale), request);
            head.drop_cookies(request);
            head
        };
        let reply = Arc::new(refreshed(news.headers.clone()));
        let is_for_strangers = stale.head.audience() == Audience::Strangers;
        // The 304 lets this one client have the body, and its headers are for that client alone.
        if stale.head.sharing(request) == Sharing::IfConfirmed
            && (request.is_personal() || is_for_strangers)
        {
            return Renewal { own: reply.clone(), shared: reply, mark };
        }
        // A user's 304 renews the copy for strangers, but makes nothing of it that user's.
        let mut renewed = reply.clone();
        if is_for_strangers && request.client_id() != ANONYMOUS {
            let mut head = refreshed(for_everyone(news.headers));
            head.history = head.history.with_audience_of(&stale.head.history);
            renewed = head.into();
        }
        // Even a 304 can outdate the peers' copies, by giving the object other tags.
        if news.sender == Sender::Origin
            && stale.purge_status == PurgeStatus::Clear
            && let Some(purge) = stale.head.outdated_by(&renewed, request, self.clock.now())
        {
            mark = self.site.send(purge, &[&stale.head, &renewed], mark).await;
        }
        // The old head is judged, as the new one may lack the tag by which it has been purged.
        let is_purged = self.purges.judge(&stale.head, mark) != PurgeStatus::Clear;
        if !renewed.is_storable(request) || renewed.variant != stale.head.variant {
            self.store.remove(&stale.entry);
        } else if !is_purged {
            self.store.set_head(&stale.entry, &renewed, mark).await;
            self.store.commit(&stale.entry).await;
        }
        Renewal { own: reply, shared: renewed, mark }
    }

    /// Purges the site's copies of `earlier`, if the origin's `news` outdates them. The `request`
    /// for it was sent at `mark`. Returns the mark that `news` now has.
    pub(super) async fn report(
        &self,
        earlier: &Head,
        news: &Head,
        request: &Request,
        mark: Mark,
    ) -> Mark {
        match earlier.outdated_by(news, request, self.clock.now()) {
            Some(purge) => self.site.send(purge, &[news], mark).await,
            None => mark,
        }
    }

    /// The origin's 200 to a HEAD renews the copy, or shows it to be outdated (RFC 9111, 4.3.5).
    pub(crate) async fn learn_from_head(
        &self,
        request: &Request,
        headers: HeaderMap,
        mark: Mark,
        asked: Timestamp,
    ) {
        if request.directives.no_store {
            return;
        }
        let is_shared = |stored: &Stored| stored.head.sharing(request) == Sharing::Shared;
        let Some(stored) = self.store.find(request).await.filter(is_shared) else { return };
        let news = NotModified::from_origin(headers, asked, self.clock);
        let told = Head::new("", StatusCode::OK, news.headers.clone(), None, news.arrival);
        if !stored.head.may_be_same_version(&told) {
            self.store.remove(&stored.entry);
            self.report(&stored.head, &told, request, mark).await;
        } else if stored.head.has_validator() && stored.is_whole() {
            self.renew(&stored, request, news, mark).await;
        }
    }
}

/// What is left of a user's 304 for a copy that others get.
fn for_everyone(mut news: HeaderMap) -> HeaderMap {
    news.remove(header::CONTENT_DISPOSITION);
    keep_impersonal_and_tags(&mut news);
    news
}

/// Gives `head` the history that a peer has `told`, or else carries on that of the `earlier` copy.
pub(super) fn inherit_history(
    head: &mut Head,
    told: Option<History>,
    earlier: Option<&Stored>,
    request: &Request,
) {
    if let Some(history) = told {
        head.history = history;
    } else if let Some(Stored { head: earlier, entry, .. }) = earlier
        // One that is kept only for outages has no validator, and would seem never to change.
        && earlier.is_reusable(&request.rules)
    {
        head.succeed(earlier, entry.reads().saturating_add((!request.is_refresh()).into()));
    }
}

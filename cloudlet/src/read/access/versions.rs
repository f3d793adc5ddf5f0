//! Finds the versions of an object that the site could give a client, to name them to the origin.

use std::sync::Arc;

use cloudlet_http::validators::are_from_two_places;
use http::{HeaderMap, HeaderValue, header};

use crate::{
    Answer, Ask, NodeName, Request,
    consistency::{Head, checked::version_headers, purge::Purges},
    fill::{Fills, Role, Shape},
    store::{Entry, Store},
    types::{Grant, KeyHash},
    upstream::Site,
};

/// The most tags that one request names.
const MAX_TAGS: usize = 8;
const MAX_HOLDERS: usize = 2;
const MAX_KEYS: u64 = 16 * 1024;

pub(crate) struct Versions {
    store: Arc<Store>,
    fills: Arc<Fills>,
    site: Arc<Site>,
    purges: Arc<Purges>,
    /// The keys for which the origin has gone back to an earlier version, as it does if users get
    /// different bodies. Any other is offered only its newest, since some origins take no list.
    with_several: moka::sync::Cache<KeyHash, ()>,
}

/// The [headers](version_headers) of each version that is named in a request, newest first.
#[derive(Clone, Default)]
pub(super) struct Offer(Vec<HeaderMap>);

/// What a node knows of a version whose body has begun to come.
pub(super) enum Recognised {
    New,
    /// It has all that is wanted, and could ask again with this.
    Held(Offer),
    /// The request has named that very version, and no other.
    Offered,
}

impl Versions {
    pub(crate) fn new(
        store: Arc<Store>,
        fills: Arc<Fills>,
        site: Arc<Site>,
        purges: Arc<Purges>,
    ) -> Self {
        Self { store, fills, site, purges, with_several: moka::sync::Cache::new(MAX_KEYS) }
    }

    /// What to name in `request`. If that goes to a `home`, the home names its own versions.
    pub(super) async fn offer(
        &self,
        request: &Request,
        role: Role,
        home: Option<&NodeName>,
    ) -> Offer {
        if !Offer::suits(request) {
            return Offer::default();
        }
        let own = self.here(request).await;
        if !own.is_empty() || role != Role::Client {
            return own;
        }
        let holders = self.site.leads(request.key.hash()).likely;
        if home.is_some_and(|home| holders.contains(home)) {
            return own;
        }
        for holder in holders.iter().take(MAX_HOLDERS) {
            let answer = self.site.ask(holder, Ask::Copy, request, self.purges.mark()).await;
            if let Ok(Answer::Reply(reply)) = answer {
                return Offer(vec![reply.headers]);
            }
        }
        own
    }

    /// The versions of which this node has, or is getting, enough to be of use.
    pub(super) async fn here(&self, request: &Request) -> Offer {
        let count = if self.with_several.contains_key(&request.key.hash()) { MAX_TAGS } else { 1 };
        let held = self.held(request).await.into_iter().take(count);
        Offer(held.filter(|it| it.is_of_use).map(|it| version_headers(&it.head)).collect())
    }

    /// Looks for the version of `grant`, whose body has begun to come in reply to `offer`.
    pub(super) async fn recognise(
        &self,
        grant: &Grant,
        offer: &Offer,
        request: &Request,
    ) -> Recognised {
        let was_offered = offer.grants().any(|offered| offered == *grant);
        if was_offered && offer.0.len() == 1 {
            return Recognised::Offered;
        }
        let held = self.held(request).await;
        let Some(at) = held.iter().position(|it| it.grant == *grant) else {
            return Recognised::New;
        };
        if was_offered {
            // The origin takes no list.
            self.with_several.invalidate(&request.key.hash());
            let others = held.iter().filter(|it| it.grant != *grant);
            others.filter_map(|it| it.entry.as_ref()).for_each(|entry| self.store.remove(entry));
        } else if at > 0 {
            self.with_several.insert(request.key.hash(), ());
        }
        match held[at].is_whole {
            true => Recognised::Held(Offer(vec![version_headers(&held[at].head)])),
            false => Recognised::New,
        }
    }

    /// The versions that `request` would select if it were granted them, newest first.
    async fn held(&self, request: &Request) -> Vec<Held> {
        let key = request.key.hash();
        // In this order, a fill that ends meanwhile is found in the store.
        let arriving = self.fills.table.arriving(key);
        let stored = self.store.copies(key).await.into_iter().map(|it| (it.head, Some(it.entry)));
        let stored: Vec<_> = stored.collect();
        let unstored = arriving
            .iter()
            .filter(|it| !stored.iter().any(|(head, _)| head.variant == it.head.variant));
        let unstored: Vec<_> = unstored.map(|it| (it.head.clone(), None)).collect();
        let describe = |(head, entry): (Arc<Head>, Option<Arc<Entry>>)| {
            let grant = Grant::for_version_in(&head.headers)?;
            let wanted = Shape::of(&head, request).span;
            let gap = entry.as_ref().map_or(Some(wanted.clone()), |entry| entry.first_gap(&wanted));
            let is_whole = gap.as_ref().is_none_or(|gap| {
                let mut fills =
                    arriving.iter().filter(|it| it.head.has_validators_of(&head.headers));
                fills.any(|it| it.span.start <= gap.start && wanted.end <= it.span.end)
            });
            // The rest would be asked for by a range of the node's own.
            let has_some = gap != Some(wanted) || self.site.may_be_spread(&head);
            let is_of_use = is_whole || (has_some && !request.signs(&header::RANGE));
            let suits = head.suits(&request.with_grant(grant.clone()));
            suits.then_some(Held { head, entry, grant, is_whole, is_of_use })
        };
        unstored.into_iter().chain(stored).filter_map(describe).collect()
    }
}

struct Held {
    head: Arc<Head>,
    entry: Option<Arc<Entry>>,
    grant: Grant,
    /// All that the request wants is here, or on its way.
    is_whole: bool,
    is_of_use: bool,
}

impl Offer {
    /// Whether `request` can take one without losing its signature.
    pub(super) fn suits(request: &Request) -> bool {
        !request.signs(&header::IF_NONE_MATCH) && !request.signs(&header::IF_MODIFIED_SINCE)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn into_newest(self) -> Option<HeaderMap> {
        self.0.into_iter().next()
    }

    /// `request`, with these tags in place of the client's own conditions. The node evaluates those.
    pub(super) fn added_to(&self, request: &Request) -> Request {
        let mut sent = request.clone();
        let tags = self.0.iter().filter_map(|it| it.get(header::ETAG)).map(HeaderValue::as_bytes);
        let list = HeaderValue::try_from(tags.collect::<Vec<_>>().join(&b", "[..]));
        if let Some(list) = list.ok().filter(|list| !list.is_empty()) {
            sent.headers.insert(header::IF_NONE_MATCH, list);
            sent.headers.remove(header::IF_MODIFIED_SINCE);
        }
        sent
    }

    /// The version that a 304 with these `headers` names beyond doubt. An origin compares tags
    /// weakly, so it also answers 304 if the client's own file has the tag as a weak one.
    pub(super) fn confirmed_by(&self, headers: &HeaderMap) -> Option<Grant> {
        let is_meant = |version: &&HeaderMap| match headers.get(header::ETAG) {
            _ if are_from_two_places(version, headers) => false,
            Some(tag) => version.get(header::ETAG) == Some(tag),
            None => self.0.len() == 1,
        };
        Grant::for_version_in(self.0.iter().find(is_meant)?)
    }

    fn grants(&self) -> impl Iterator<Item = Grant> {
        self.0.iter().filter_map(Grant::for_version_in)
    }
}

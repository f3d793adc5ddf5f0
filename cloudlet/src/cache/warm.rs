//! Places objects on purpose: on a client's hint, an operator's word, or before the node leaves.

use std::sync::Arc;

use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use http::StatusCode;

use crate::{
    Clock, Error, Key, Request, Rules, Share,
    read::ReadPath,
    store::{Store, Stored},
    types::{Claim, Forward, Grant, Rank, Slot},
    upstream::Site,
};

/// How firmly a node is asked to keep an object.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Keep {
    /// If it is worth its space, given that it gets this share of a node's requests.
    Expecting(Share),
    /// At the cost of whatever is worth least. After a period of grace it competes like any other.
    Warm,
    /// Until it is unpinned.
    Pin,
}

/// What came of asking a node to keep an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum NotKept {
    /// The origin's answer was not the object.
    #[error("the origin answered {0}")]
    Status(StatusCode),
    /// The reply may not be stored.
    #[error("the reply's headers do not let a shared cache store it")]
    Uncacheable,
    /// The object is too large, or worth less than what it would displace.
    #[error("there is no room for it")]
    NoRoom,
    /// Pins may take only 90% of a node.
    #[error("there is no room to pin it")]
    NoRoomToPin,
}

pub(super) struct Warmer {
    path: Arc<ReadPath>,
    store: Arc<Store>,
    site: Arc<Site>,
    clock: Clock,
}

impl Warmer {
    pub(super) fn new(
        path: Arc<ReadPath>,
        store: Arc<Store>,
        site: Arc<Site>,
        clock: Clock,
    ) -> Self {
        Self { path, store, site, clock }
    }

    pub(super) async fn prefetch(&self, mut request: Request) -> Result<(), Error> {
        self.fetch_to_store(&mut request).await.map(drop)
    }

    /// Returns the length of the body.
    pub(super) async fn keep(
        &self,
        request: Request,
        keep: Keep,
    ) -> Result<Result<u64, NotKept>, Error> {
        let claim = match keep {
            Keep::Expecting(share) => Claim::Expected(share.get() as f32),
            Keep::Warm | Keep::Pin => Claim::Insisted,
        };
        let mut request = Request { claim, asker: None, ..request };
        // A pin that moves here is for the copy that the site has, and must not need the origin.
        let own =
            self.store.find(&request).await.filter(|it| request.donor.is_some() && it.is_whole());
        let fetched = match own.and_then(|own| own.head.length) {
            Some(length) => Ok(length),
            None => self.fetch_to_store(&mut request).await?,
        };
        let stored = self.store.find(&request).await;
        let (length, entry) = match (fetched, stored) {
            (Ok(length), Some(Stored { entry, .. })) if entry.first_gap(&(0..length)).is_none() => {
                (length, entry)
            }
            (fetched, _) => return Ok(fetched.and(Err(NotKept::NoRoom))),
        };
        // The object may have been here already, under a lesser claim.
        self.store.reclaim(request.key.hash(), claim, (keep == Keep::Pin).then_some(true)).await;
        if keep == Keep::Pin && !self.store.is_pinned(&entry) {
            self.unpin(&request.key).await;
            return Ok(Err(NotKept::NoRoomToPin));
        }
        Ok(Ok(length))
    }

    pub(super) async fn unpin(&self, key: &Key) {
        self.store.reclaim(key.hash(), Claim::Earned, Some(false)).await;
    }

    /// Reads a reply to its end, unless it is clear that it will not be stored. If the origin has
    /// checked access, what was `asked` gets its grant.
    async fn fetch_to_store(&self, asked: &mut Request) -> Result<Result<u64, NotKept>, Error> {
        let request = Arc::new(asked.clone().in_background());
        let reply = self.path.read_fresh(&request).await?;
        if let Some(grant) = Grant::for_version_in(&reply.headers).filter(|_| asked.needs_check()) {
            *asked = asked.with_grant(grant);
        }
        match reply.forward {
            _ if !reply.status.is_success() => return Ok(Err(NotKept::Status(reply.status))),
            Forward::Bypassed | Forward::Unstorable => return Ok(Err(NotKept::Uncacheable)),
            _ if reply.slot.is_none() => return Ok(Err(NotKept::NoRoom)),
            _ => {}
        }
        let length = reply
            .body
            .into_stream()
            .try_fold(0, async |sum, bytes| Ok(sum + bytes.len() as u64))
            .await?;
        self.path.stored_for(&request).await;
        Ok(Ok(length))
    }

    /// The objects that the site would lose with this node, the most valuable first, pins too.
    pub(super) fn unique_objects(
        &self,
        rules_for: impl Fn(&str) -> Option<Rules>,
    ) -> impl Stream<Item = (Request, Keep)> {
        let is_unique = move |&(slot, rank, _): &(Slot, Rank, Claim)| {
            self.site.is_held(slot.key).map_or(rank == Rank::Primary, |held| !held)
        };
        let unique = self.store.ranked().into_iter().filter(is_unique);
        let load = move |(slot, _, claim)| async move { Some((self.store.at(slot).await?, claim)) };
        stream::iter(unique).filter_map(load).filter_map(move |(stored, claim)| {
            std::future::ready(self.to_hand_over(&stored, claim, &rules_for))
        })
    }

    /// The request that selects `stored` and its claim on a peer's space, if it is whole and fresh.
    fn to_hand_over(
        &self,
        stored: &Stored,
        claim: Claim,
        rules_for: impl Fn(&str) -> Option<Rules>,
    ) -> Option<(Request, Keep)> {
        // The input of a computed result is not kept, so no peer could ask for it.
        let head = Some(&stored.head).filter(|head| !head.is_computed)?;
        let request = head.selecting_request(rules_for(Key::url_in(&head.name))?)?;
        let is_usable = head.suits(&request)
            && stored.is_fresh(&request, self.clock.now())
            && stored.is_whole();
        let keep = match claim {
            Claim::Expected(share) => Keep::Expecting(Share::new(share.min(1.0).into())?),
            _ if self.store.is_pinned(&stored.entry) => Keep::Pin,
            _ => Keep::Warm,
        };
        is_usable.then_some((request, keep))
    }
}

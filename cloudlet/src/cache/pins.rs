//! A node's pins, as another node would have to take them over.

use std::sync::Arc;

use crate::{
    Clock, Key, NodeName, Request, Rules,
    consistency::purge::PurgeStatus,
    store::{Store, Stored},
    types::{Claim, KeyHash},
    upstream::Site,
};

/// The hash of a pinned key. That is all that a node has of a pin whose object has been purged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PinId(pub u64);

impl From<&Key> for PinId {
    fn from(key: &Key) -> Self {
        Self(key.hash().0)
    }
}

/// One pin, and what it holds.
pub struct Pin {
    /// The key's URL, if any copy is here to tell it.
    pub url: Option<String>,
    /// A request for each whole copy that another node could ask for.
    pub copies: Vec<Request>,
    /// There is a copy that no purge has outdated, so the key alone would not be enough.
    pub has_body: bool,
    /// The key's home, then the home if that were gone, and so on.
    pub keepers: Vec<NodeName>,
}

pub(super) struct Pins {
    store: Arc<Store>,
    site: Arc<Site>,
    clock: Clock,
}

impl Pins {
    pub(super) fn new(store: Arc<Store>, site: Arc<Site>, clock: Clock) -> Self {
        Self { store, site, clock }
    }

    pub(super) fn all(&self) -> Vec<PinId> {
        self.store.pins().into_iter().map(|key| PinId(key.0)).collect()
    }

    pub(super) async fn all_known(&self) {
        self.store.recovered().await;
    }

    pub(super) async fn describe(
        &self,
        id: PinId,
        rules_for: impl Fn(&str) -> Option<Rules>,
    ) -> Pin {
        let key = KeyHash(id.0);
        let stored = self.store.copies(key).await;
        let now = self.clock.now();
        let mut has_body = false;
        let mut request_for = |stored: &Stored| {
            let head = &stored.head;
            let is_object = stored.is_whole() && head.status.is_success() && !head.is_computed;
            let rules = rules_for(Key::url_in(&head.name)).filter(|_| is_object)?;
            has_body |= stored.purge_status != PurgeStatus::Outdated;
            let request = head.plainest_request(rules)?;
            let is_given = stored.is_fresh(&request, now) || head.may_serve_offline(&request);
            (head.suits(&request) && is_given).then_some(request)
        };
        Pin {
            url: stored.first().map(|stored| Key::url_in(&stored.head.name).into()),
            copies: stored.iter().filter_map(&mut request_for).collect(),
            has_body,
            keepers: self.site.homes(key),
        }
    }

    pub(super) async fn add(&self, id: PinId) -> bool {
        self.store.reclaim(KeyHash(id.0), Claim::Earned, Some(true)).await
    }
}

//! A node's pins, as another node would have to take them over.

use std::sync::Arc;

use crate::{
    Key, NodeName, Request, Rules,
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
    /// The key's home, then the home if that were gone, and so on.
    pub keepers: Vec<NodeName>,
}

pub(super) struct Pins {
    store: Arc<Store>,
    site: Arc<Site>,
}

impl Pins {
    pub(super) fn new(store: Arc<Store>, site: Arc<Site>) -> Self {
        Self { store, site }
    }

    pub(super) fn all(&self) -> Vec<PinId> {
        self.store.pins().into_iter().map(|key| PinId(key.0)).collect()
    }

    pub(super) async fn describe(
        &self,
        id: PinId,
        rules_for: impl Fn(&str) -> Option<Rules>,
    ) -> Pin {
        let key = KeyHash(id.0);
        let stored = self.store.copies(key).await;
        let request_for = |stored: &Stored| {
            let head = Some(&stored.head).filter(|head| stored.is_whole() && !head.is_computed)?;
            let request = head.selecting_request(rules_for(Key::url_in(&head.name))?)?;
            (head.suits(&request) && head.may_serve_offline(&request)).then_some(request)
        };
        Pin {
            url: stored.first().map(|stored| Key::url_in(&stored.head.name).into()),
            copies: stored.iter().filter_map(request_for).collect(),
            keepers: self.site.homes(key),
        }
    }

    pub(super) async fn add(&self, id: PinId) -> bool {
        self.store.reclaim(KeyHash(id.0), Claim::Earned, Some(true)).await
    }
}

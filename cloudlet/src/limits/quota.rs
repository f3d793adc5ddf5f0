//! Limits that nobody can use up alone.
//!
//! A share is not fixed. Whoever asks may hold up to so many times what is still free. So a lone
//! client gets most of a node, as it should if it is a whole campus behind one address, and yet
//! whoever holds little always finds room.

use std::{
    hash::{Hash, Hasher},
    net::IpAddr,
    sync::{
        Arc, Weak,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use dashmap::DashMap;
use xxhash_rust::xxh3::Xxh3Default;

use crate::Error;

/// How many times the free places each may hold. Alone, that is a half, 3/4 and 7/8 of all.
const BACKGROUND_SHARE: usize = 1;
const CLIENT_SHARE: usize = 3;
const ORIGIN_SHARE: usize = 7;

/// An origin, or a client of one, that holds no more than this is not what crowds the node.
const MODEST: usize = 64;

/// A number of places, and who holds them.
pub struct Quota {
    total: usize,
    taken: AtomicUsize,
    holders: DashMap<u64, Weak<Holder>>,
}

/// One party's count. It is forgotten once nothing refers to it.
pub struct Holder {
    quota: Arc<Quota>,
    id: u64,
    held: AtomicUsize,
}

/// One place, until it is dropped.
pub struct Place(Arc<Holder>);

impl Quota {
    /// A quota of `total` places.
    pub fn new(total: usize) -> Arc<Self> {
        Arc::new(Self { total, taken: 0.into(), holders: DashMap::new() })
    }

    /// The count of the party that `who` identifies.
    pub fn holder(self: &Arc<Self>, who: impl Hash) -> Arc<Holder> {
        let id = id_of(who);
        let mut known = self.holders.entry(id).or_default();
        known.upgrade().unwrap_or_else(|| {
            let new = Arc::new(Holder { quota: self.clone(), id, held: 0.into() });
            *known = Arc::downgrade(&new);
            new
        })
    }

    /// How many places are held.
    pub fn taken(&self) -> usize {
        self.taken.load(Relaxed)
    }

    fn held_by(&self, who: impl Hash) -> usize {
        let holder = self.holders.get(&id_of(who)).map(|known| known.clone());
        holder.and_then(|it| it.upgrade()).map_or(0, |holder| holder.held.load(Relaxed))
    }

    fn free(&self) -> usize {
        self.total.saturating_sub(self.taken())
    }
}

fn id_of(who: impl Hash) -> u64 {
    let mut hasher = Xxh3Default::new();
    who.hash(&mut hasher);
    hasher.finish()
}

impl Holder {
    /// A place, unless this client has its share already.
    pub fn take(self: &Arc<Self>) -> Option<Place> {
        self.take_within(CLIENT_SHARE)
    }

    fn take_within(self: &Arc<Self>, share: usize) -> Option<Place> {
        let held = self.held.fetch_add(1, Relaxed);
        let free = self.quota.total.saturating_sub(self.quota.taken.fetch_add(1, Relaxed));
        let place = Place(self.clone());
        (held < share * free).then_some(place)
    }
}

impl Drop for Holder {
    fn drop(&mut self) {
        self.quota.holders.remove_if(&self.id, |_, known| known.strong_count() == 0);
    }
}

impl Place {
    fn held(&self) -> usize {
        self.0.held.load(Relaxed)
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.0.held.fetch_sub(1, Relaxed);
        self.0.quota.taken.fetch_sub(1, Relaxed);
    }
}

/// A quota for work that waits on origins. Each origin has a share, and each client a smaller one
/// for each origin. So a client that has used up its share of a hung origin can still reach another.
pub struct FetchQuota {
    origins: Arc<Quota>,
    clients: Arc<Quota>,
}

/// One place in a [`FetchQuota`].
pub struct FetchPlace {
    origin: Place,
    client: Place,
}

impl FetchQuota {
    /// A quota of `total` places.
    pub fn new(total: usize) -> Self {
        Self { origins: Quota::new(total), clients: Quota::new(total) }
    }

    /// A place for `client` at `origin`. Peers and the node itself have no address, and count as one.
    pub fn take(
        &self,
        origin: &str,
        client: Option<IpAddr>,
        is_background: bool,
    ) -> Result<FetchPlace, Error> {
        let share = if is_background { BACKGROUND_SHARE } else { ORIGIN_SHARE };
        let client = self.clients.holder((origin, client)).take().ok_or(Error::Overloaded)?;
        let origin = self.origins.holder(origin).take_within(share).ok_or(Error::Overloaded)?;
        Ok(FetchPlace { origin, client })
    }

    /// How many places are held.
    pub fn taken(&self) -> usize {
        self.origins.taken()
    }

    /// Whether `origin` holds more than background work may take.
    pub(crate) fn is_crowded(&self, origin: &str) -> bool {
        self.origins.held_by(origin) > BACKGROUND_SHARE * self.origins.free()
    }
}

impl FetchPlace {
    pub(crate) fn is_modest(&self) -> bool {
        self.origin.held().min(self.client.held()) <= MODEST
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn take_all(
        quota: &FetchQuota,
        origin: &str,
        client: u8,
        is_background: bool,
    ) -> Vec<FetchPlace> {
        let client = Some([10, 0, 0, client].into());
        std::iter::from_fn(|| quota.take(origin, client, is_background).ok()).collect()
    }

    #[test]
    fn a_lone_client_gets_most_and_leaves_room_for_other_clients_and_origins() {
        let quota = FetchQuota::new(4096);
        assert_eq!(take_all(&quota, "a", 1, true).len(), 2048);
        let first = take_all(&quota, "a", 1, false);
        let others: Vec<_> = (2..100).flat_map(|it| take_all(&quota, "a", it, false)).collect();
        assert_eq!((first.len(), others.len()), (3072, 512));
        assert!(quota.is_crowded("a") && !quota.is_crowded("b"));
        assert_eq!(take_all(&quota, "b", 1, false).len(), 384);
        assert_eq!(take_all(&quota, "b", 1, true).len(), 256);

        drop((first, others));
        assert_eq!(quota.taken(), 0);
        assert!(quota.origins.holders.is_empty() && quota.clients.holders.is_empty());
    }

    #[test]
    fn many_holders_together_get_all_the_places_and_no_more() {
        let quota = Quota::new(100);
        let places: Vec<_> = (0..200).filter_map(|who| quota.holder(who).take()).collect();
        assert_eq!((places.len(), quota.taken()), (100, 100));
    }
}

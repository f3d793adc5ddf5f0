//! What requests and replies carry for the placement: where a copy goes, and why it should.

use super::KeyHash;

/// A place in a node's store: one variant of one key. Successive versions take the same slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Slot {
    pub(crate) key: KeyHash,
    pub(crate) variant: u64,
}

impl Slot {
    /// Where the catalog notes a pin on `key`: before all its variants.
    pub(crate) fn of_pin(key: KeyHash) -> Self {
        Self { key, variant: 0 }
    }
}

/// What a copy is to its site.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rank {
    /// The one that spares the site an origin fetch.
    Primary,
    /// A further one, which spares only its own node the hop to a peer.
    Secondary,
}

/// Who has asked a node for an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Asker {
    /// One of its own clients.
    Client,
    /// A peer, by any number that tells it from most others.
    Peer(u8),
}

/// On what grounds a copy asks for space.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Claim {
    /// The requests that this node has seen.
    #[default]
    Earned,
    /// It is said to get this share of the node's requests.
    Expected(f32),
    /// It was worth its space before a restart, which has cost the node its counts.
    Recovered,
    /// Whatever it is worth, for a period of grace.
    Insisted,
}

//! What a content provider charges for a download, and pays a node that spares it one.

use crate::{NodeName, ParseError};

/// The size at which the prices of different routes are compared.
const TYPICAL_BYTES: u64 = 64 * 1024;

/// An amount for each object and one for each byte, in a currency's smallest unit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Price {
    object: u64,
    byte: u64,
}

impl Price {
    /// So much for each object, and so much more for each byte.
    pub fn new(object: u64, byte: u64) -> Self {
        Self { object, byte }
    }

    /// What so many objects and bytes come to.
    pub fn of(self, objects: u64, bytes: u64) -> u64 {
        self.object.saturating_mul(objects).saturating_add(self.byte.saturating_mul(bytes))
    }
}

/// A route's prices: `Cd` for a download from the origin, and the rebate `Cr` for a peer's copy.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Tariff {
    download: Price,
    rebate: Price,
    /// What counts as 1 to the placement, as a fetch on a route without prices does.
    unit: f32,
}

impl Tariff {
    /// Fails unless a rebate is less than a download, for objects of every size.
    pub fn new(download: Price, rebate: Price) -> Result<Self, ParseError> {
        let is_less = match download.object {
            0 => rebate.object == 0 && rebate.byte < download.byte,
            _ => rebate.object < download.object && rebate.byte <= download.byte,
        };
        let tariff = Self { download, rebate, unit: download.of(1, TYPICAL_BYTES) as f32 };
        is_less
            .then_some(tariff)
            .ok_or(ParseError("a rebate must be less than the price, for objects of every size"))
    }

    /// `Cd`.
    pub fn download(&self) -> Price {
        self.download
    }

    /// `Cr`.
    pub fn rebate(&self) -> Price {
        self.rebate
    }

    /// Has the placement weigh this against `other`, the tariff of another route of the node.
    #[must_use]
    pub fn beside(self, other: &Self) -> Self {
        Self { unit: self.unit.max(other.unit), ..self }
    }

    /// `Cd` and `Cr` for the placement. Without a rebate, further copies still need an order.
    pub(crate) fn weights(&self, bytes: u64) -> [f32; 2] {
        let [download, rebate] =
            [self.download, self.rebate].map(|price| price.of(1, bytes) as f32 / self.unit);
        [download, rebate.max(download / 1000.0)]
    }
}

/// A body that a peer has sent whole, and that has passed every check.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Delivery {
    /// The peer.
    pub from: NodeName,
    /// The origin URL.
    pub url: String,
    /// Its route's prices.
    pub tariff: Tariff,
    /// 1 if the body has the object's first byte, so that an object in slices counts once.
    pub objects: u64,
    /// The length of the body.
    pub bytes: u64,
    /// The peer had no copy, and downloaded it for this request.
    pub is_relayed: bool,
}

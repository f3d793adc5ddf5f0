//! What a miss needs, and for whom.

use std::{ops::Range, sync::Arc};

use cloudlet_http::range::{Extent, content_length};
use http::StatusCode;

use crate::{
    ByteRange, Reply, Request, Source,
    consistency::{Head, purge::Mark},
    store::{Entry, Stored},
    types::SLICE,
    upstream::Site,
};

/// Stored bytes between two gaps are fetched again if they are no more than this, since a further
/// request would cost about as much.
const BRIDGE: u64 = SLICE / 4;

/// The same for a range. The next request might meet a mirror with other validators, when part of
/// the body has been sent. A reader can recover from that only for a whole object.
const BRIDGE_IN_RANGE: u64 = SLICE;

/// For whom a node is reading. That decides whom it may ask in turn, so that no request can loop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// A client of its own: it may ask peers, and the origin.
    Client,
    /// A peer that takes it for the key's home: it may ask the origin only.
    Home,
    /// A peer that wants a stored copy: it may ask nobody.
    Holder,
}

/// What a fill must bring.
#[derive(Clone)]
pub(crate) struct Need {
    /// `None` for the whole object.
    pub(super) range: Option<ByteRange>,
    /// A copy that is not fresh.
    pub(crate) stale: Option<Stored>,
    /// The version whose other slices are at hand.
    pub(super) version: Option<Arc<Head>>,
    /// That version has been checked against the purges up to here.
    pub(super) mark: Option<Mark>,
}

impl Need {
    /// All that `request` asks for, as the node has no copy to build on.
    pub(crate) fn cold(request: &Request) -> Self {
        Self { range: request.range, stale: None, version: None, mark: None }
    }

    /// Word that the `stale` copy is current, or else its successor.
    pub(crate) fn stale(request: &Request, stale: Stored) -> Self {
        Self { stale: Some(stale), ..Self::cold(request) }
    }

    /// The bytes in `gap`, of the body that `head` describes.
    pub(crate) fn gap(head: &Arc<Head>, mark: Mark, gap: Range<u64>) -> Self {
        let length = head.length.unwrap_or(gap.end);
        let range = ByteRange::Between(gap.start, gap.end.min(length) - 1);
        let whole = gap.start == 0 && gap.end >= length;
        Self {
            range: (!whole).then_some(range),
            stale: None,
            version: Some(head.clone()),
            mark: Some(mark),
        }
    }

    /// What one fill should bring next of the bytes `left`, of a reply that began at `start`.
    pub(crate) fn next_gap(
        head: &Head,
        entry: &Entry,
        start: u64,
        left: &Range<u64>,
    ) -> Option<Range<u64>> {
        let is_whole = start == 0 && Some(left.end) == head.length;
        entry.first_gaps(left, if is_whole { BRIDGE } else { BRIDGE_IN_RANGE })
    }

    /// Whether it is for more bytes of a version that the request may have.
    pub(crate) fn is_gap(&self) -> bool {
        self.version.is_some()
    }

    /// Whether `reply` could be just the range that was asked for, although it passes for the whole
    /// object. Some origins give a part neither the status 206 nor a true `Content-Range`.
    pub(crate) fn may_be_bare_part(&self, reply: &Reply) -> bool {
        self.range.is_some_and(|range| range.may_be_cut_to(content_length(&reply.headers)))
            && reply.status == StatusCode::OK
            && Extent::of(reply.status, &reply.headers, true) == Extent::Whole
    }

    /// The stale copy, if a conditional request can revalidate it.
    pub(crate) fn to_validate(&self) -> Option<&Stored> {
        self.stale.as_ref().filter(|stale| stale.head.has_validator())
    }

    /// Whether another cache's `reply` will do. One of another version than the slices at hand
    /// will not, since only the origin can say which is current. Nodes that hold different slices
    /// of two versions would otherwise keep replacing each other's.
    pub(crate) fn is_met_by(&self, reply: &Reply) -> bool {
        reply.source == Source::Origin
            || self.version.as_ref().is_none_or(|version| version.has_validators_of(&reply.headers))
    }

    /// The version that slices are missing of, if those are to be asked of their keepers.
    pub(super) fn spread_version(&self, role: Role, site: &Site) -> Option<&Arc<Head>> {
        self.version.as_ref().filter(|head| role == Role::Client && site.may_be_spread(head))
    }

    /// The bytes that are needed of a body of `length`, if it has any of them.
    pub(super) fn span(&self, length: u64) -> Option<Range<u64>> {
        self.range.map_or(Some(0..length), |range| range.within(length))
    }
}

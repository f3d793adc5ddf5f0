//! What travels with a peer's reply besides HTTP: the purges that the peer had applied, the
//! object's history, and whether the copy is stale.

use std::time::Duration;

use cloudlet_http::personal::Sharing;
use prost::Message;

use crate::{
    Reply, Request, Source, Timestamp,
    consistency::{Arrival, Head, purge::Positions},
    types::{Forward, StaleReason},
    wire::Provenance,
};

/// The part of a reply's provenance that has no place in the [`Reply`].
pub(super) struct Told {
    /// The purges that the peer had applied.
    pub(super) heeded: Positions,
    /// The peer has downloaded the body for this very request.
    pub(super) is_relayed: bool,
}

/// Prepares `reply` for a peer. This node had applied the purges `heeded` before it looked.
pub(crate) fn attach(reply: Reply, heeded: &Positions) -> Reply {
    let overdue = match reply.forward {
        Forward::Stale(_, overdue) => Some(overdue),
        _ => None,
    };
    // A reply that is only passed on has no past that the sender knows of.
    let history = reply.history.filter(|_| reply.forward != Forward::Unstorable);
    let is_relayed = reply.source == Source::Origin
        && !matches!(reply.forward, Forward::Validated | Forward::Collapsed);
    let provenance = Provenance { heeded: heeded.to_bytes(), history, overdue, is_relayed };
    Reply { provenance: provenance.encode_to_vec().into(), ..reply }
}

/// Takes the provenance off a peer's `reply`, and labels the reply by it. If the copy is stale,
/// it has been sent for `reason`.
pub(super) fn take(reply: &mut Reply, reason: StaleReason) -> Told {
    let decoded = Provenance::decode(std::mem::take(&mut reply.provenance));
    let Provenance { heeded, history, overdue, is_relayed } = decoded.unwrap_or_default();
    reply.history = history;
    if let Some(overdue) = overdue {
        reply.source = Source::Stale;
        reply.forward = Forward::Stale(reason, overdue);
    } else if reply.source == Source::Local {
        reply.source = Source::Peer;
    }
    Told { heeded: Positions::from_bytes(heeded), is_relayed }
}

/// Whether a peer's `reply` may answer `request`. A peer of version 0.1.0 gives one user's reply to
/// another, so its copies are judged here. It is known by a history that names no client.
pub(super) fn may_answer(reply: &mut Reply, told: &Told, request: &Request) -> bool {
    let Some(history) = reply.history.as_mut().filter(|history| history.fetched_for.is_none())
    else {
        return true;
    };
    if told.is_relayed {
        request.sign(history);
        return true;
    }
    let arrival = Arrival { at: Timestamp(0), age: Duration::ZERO };
    let mut head = Head::new("", reply.status, reply.headers.clone(), None, arrival);
    head.history = *history;
    // Under `fixed` or `push`, that peer has also kept it past the lifetime that the origin stated.
    let is_prolonged =
        reply.source == Source::Peer && head.longest_for(request) <= reply.age.unwrap_or_default();
    head.sharing(request) == Sharing::Shared && !is_prolonged
}

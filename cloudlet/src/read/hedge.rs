//! Keeps a user from waiting behind another's long poll, without sending a crowd to a slow origin.
//!
//! Only a reply tells the two apart for certain. So each waiter in its turn also sends its own
//! request, as a hedge. If a hedge is answered with something personal, all the others go at once.
//! If the fill was only slow, it still wins and the hedges are cancelled, so the body crosses once.

use std::pin::pin;

use futures_util::{FutureExt, future::FusedFuture};
use http::StatusCode;

use super::ReadPath;
use crate::{
    Reply, Request, Timestamp,
    consistency::Head,
    fill::{Fill, Outcome, Waiter},
};

/// Waits for another client's `fill`, and if that takes long sends `request` as well.
pub(super) async fn wait_or_hedge(
    path: &ReadPath,
    fill: &Fill,
    waiter: &mut Waiter,
    request: &Request,
) -> Outcome {
    let turn = fill.hedges.queue(request);
    tokio::select! {
        biased;
        outcome = waiter.outcome() => return outcome,
        () = turn.wait() => {}
    }
    let usable = async {
        let Outcome::Shared(shared) = waiter.outcome().await else { return None };
        waiter.regroup(&shared.head, request, path.clock.now()).is_none().then_some(shared)
    };
    let mut usable = pin!(usable.fuse());
    let own = tokio::select! {
        biased;
        Some(shared) = &mut usable => return Outcome::Shared(shared),
        own = path.pass_through(request) => own,
    };
    if own.as_ref().map_or(true, |reply| is_busy(reply.status)) {
        // The origin may only have had no room for a second request.
        if !usable.is_terminated()
            && let Some(shared) = usable.await
        {
            return Outcome::Shared(shared);
        }
    } else if own.as_ref().is_ok_and(|reply| !is_shareable(reply, request, path.clock.now())) {
        turn.release_all();
    }
    own.map_or_else(Outcome::Failed, |reply| Outcome::Own(reply.into()))
}

fn is_busy(status: StatusCode) -> bool {
    status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS
}

fn is_shareable(reply: &Reply, request: &Request, now: Timestamp) -> bool {
    Head::judging(request, reply, now)
        .is_some_and(|head| head.is_storable(request) && !head.is_validated_for_each(request))
}

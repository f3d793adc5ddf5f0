//! Finds a stale copy to stand in for a read that has failed, or says why none may.

use std::sync::Arc;

use super::{ReadPath, borrow::borrow};
use crate::{
    Ask, Error, Reply, Request, Rules,
    types::{Forward, StaleReason},
};

/// The `result` of a read, or a stale copy in its place.
pub(super) async fn stand_in(
    path: &Arc<ReadPath>,
    request: &Request,
    result: Result<Reply, Error>,
) -> Result<Reply, Error> {
    let reason = match StaleReason::of_result(&result, &request.rules) {
        None => return result,
        // The fetches that fill the node are those that wait for a link that is down.
        Some(StaleReason::Overloaded) if path.upstream.origins.is_silent(&request.key) => {
            StaleReason::Disconnected
        }
        Some(reason) => reason,
    };
    match (find_stale(path, request, reason).await, result) {
        (Some(mut stale), result) => {
            if let (Ok(error), Forward::Stale(_, overdue)) = (result, stale.forward) {
                stale.forward = Forward::Masked(error.status, overdue);
            }
            Ok(stale)
        }
        (None, Err(error)) => Err(with_why_withheld(path, request, error).await),
        (None, reply) => reply,
    }
}

/// A copy that may be served for this `reason`: this node's, or any peer's.
pub(super) async fn find_stale(
    path: &Arc<ReadPath>,
    request: &Request,
    reason: StaleReason,
) -> Option<Reply> {
    if let Some(stale) = path.local.find(request).await
        && let Some(reply) = path.local.stale_reply(path, request, &stale, reason).await
    {
        return Some(reply);
    }
    // A peer is not told of an overload, and would take it for an outage.
    let serve_offline = request.rules.serve_offline && reason != StaleReason::Overloaded;
    let request = Request { rules: Rules { serve_offline, ..request.rules }, ..request.clone() };
    let ask = Ask::Stale { origin_answered: reason == StaleReason::ServerError };
    let mut reply = borrow(&path.upstream.site, &request, ask, path.purges.mark()).await?;
    if let Forward::Stale(told, _) = &mut reply.forward {
        *told = reason;
    }
    Some(reply)
}

async fn with_why_withheld(path: &ReadPath, request: &Request, error: Error) -> Error {
    let stored = path.local.find(request).await;
    match stored.and_then(|stored| stored.why_withheld(request, path.clock.now())) {
        Some(why) => error.followed_by(&format!(
            "A stored copy is withheld, because {why}. With serve-offline it would be served"
        )),
        None => error,
    }
}

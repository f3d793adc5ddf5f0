//! Gets a peer's copy without a fill, for a request that must not or cannot reach the origin.

use bytes::Bytes;
use futures_util::{StreamExt, stream::FuturesUnordered};

use crate::{Answer, Ask, Body, Reply, Request, consistency::purge::Mark, upstream::Site};

/// The first reply of any peer that may hold the key. It is passed on, and not stored.
pub(super) async fn borrow(site: &Site, request: &Request, ask: Ask, mark: Mark) -> Option<Reply> {
    let leads = site.leads(request.key.hash());
    let mut answers = FuturesUnordered::new();
    for peer in leads.likely.iter().chain(&leads.unknown) {
        answers.push(site.ask(peer, ask.clone(), request, mark));
    }
    while let Some(answer) = answers.next().await {
        match answer {
            Ok(Answer::Reply(reply)) if request.head_only => {
                return Some(Reply { body: Body::Full(Bytes::new()), ..reply });
            }
            Ok(Answer::Reply(reply)) => return Some(site.passed_on(reply)),
            _ => {}
        }
    }
    None
}

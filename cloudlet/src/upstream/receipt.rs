//! Counts what a peer delivers on a route with prices, so that the peer can be given a receipt.

use std::sync::Arc;

use cloudlet_http::range::content_length;
use futures_util::{StreamExt, TryStreamExt};

use super::Peers;
use crate::{Body, Delivery, Error, NodeName, Reply, Request};

/// Has `peers` hear of the body of `reply` once all of it has come, if its route has prices.
pub(super) fn on_delivery(
    reply: Reply,
    peers: &Arc<dyn Peers>,
    from: &NodeName,
    request: &Request,
    is_relayed: bool,
) -> Reply {
    let Some((tariff, objects)) = request.rules.tariff.zip(reply.objects_begun()) else {
        return reply;
    };
    let url = request.key.url().into();
    let mut delivery = Delivery { from: from.clone(), url, tariff, objects, bytes: 0, is_relayed };
    let length = content_length(&reply.headers);
    let peers = peers.clone();
    let mut body = reply.body.into_stream();
    let counted = async_stream::try_stream! {
        // It is reported before the last bytes go on, since their reader may not wait for the end.
        let mut last = None;
        while last.is_none() {
            let Some(bytes) = body.try_next().await? else { break };
            delivery.bytes += bytes.len() as u64;
            if Some(delivery.bytes) == length { last = Some(bytes) } else { yield bytes }
        }
        if last.is_some() && body.try_next().await?.is_some_and(|more| !more.is_empty()) {
            Err(Error::Peer("the peer's body is longer than its headers say".into()))?;
        }
        if length.is_none_or(|length| length == delivery.bytes) {
            peers.delivered(delivery);
        }
        if let Some(bytes) = last {
            yield bytes;
        }
    };
    Reply { body: Body::Stream(counted.boxed()), ..reply }
}

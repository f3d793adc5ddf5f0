//! POST requests on a route that takes them for pure computations.

use std::{sync::Arc, time::Duration};

use bytes::{Bytes, BytesMut};
use cloudlet_core::{Key, Rules};
use futures_util::{StreamExt, stream};
use http::{Request, Response, StatusCode};
use http_body::{Body, Frame};
use http_body_util::{BodyExt, BodyStream, StreamBody, combinators::BoxBody};
use hyper::body::Incoming;
use tokio::{
    sync::{Semaphore, SemaphorePermit},
    time::timeout,
};

use super::{
    clean,
    http::{ProxyBody, get, refuse},
    pass_through::pass_through,
};
use crate::node::Context;

/// The bytes of request bodies that a node holds at a time.
pub(crate) const MAX_HELD: usize = 64 << 20;

/// How long a client may take over a body that is being held.
const PATIENCE: Duration = Duration::from_secs(75);

/// What has been read of a request's body.
pub(super) struct Input<'a> {
    pub(super) bytes: Bytes,
    /// If not, there was no room for more.
    pub(super) is_whole: bool,
    _room: Option<SemaphorePermit<'a>>,
}

pub(super) async fn compute(
    node: &Arc<Context>,
    key: Key,
    rules: Rules,
    request: Request<Incoming>,
) -> Response<ProxyBody> {
    let (mut head, mut body) = request.into_parts();
    let limit = rules.cache_post.unwrap_or_default().bytes() as usize;
    let input = match read(&mut body, limit, &node.held_bodies).await {
        Ok(input) => input,
        Err((status, why)) => return refuse(status, why),
    };
    if input.is_whole {
        clean(&mut head.headers);
        let request = cloudlet_core::Request::post(&key, head.headers, input.bytes.clone(), rules);
        return get(node, request, head.version).await;
    }
    let start = stream::iter([Ok(Frame::data(input.bytes.clone()))]);
    let body = BoxBody::new(StreamBody::new(start.chain(BodyStream::new(body))));
    pass_through(node, key, Request::from_parts(head, body), false).await
}

/// Reads `body` into memory, unless it is longer than `limit` or there is no `room`.
pub(super) async fn read<'a>(
    body: &mut Incoming,
    limit: usize,
    room: &'a Semaphore,
) -> Result<Input<'a>, (StatusCode, String)> {
    let length = body.size_hint().exact().unwrap_or(limit as u64);
    let room =
        (length <= limit as u64).then(|| room.try_acquire_many(length as u32).ok()).flatten();
    let mut bytes = BytesMut::new();
    let read = async {
        while room.is_some() && bytes.len() <= limit {
            let Some(frame) = body.frame().await else { return Ok(true) };
            bytes.extend_from_slice(&frame?.into_data().unwrap_or_default());
        }
        Ok::<_, hyper::Error>(false)
    };
    match timeout(PATIENCE, read).await {
        Ok(Ok(is_whole)) => Ok(Input { bytes: bytes.freeze(), is_whole, _room: room }),
        Ok(Err(error)) => Err((StatusCode::BAD_REQUEST, format!("cannot read the body: {error}"))),
        Err(_) => Err((StatusCode::REQUEST_TIMEOUT, "the body did not arrive in time".into())),
    }
}

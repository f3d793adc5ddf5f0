//! The batch endpoint, for the sites whose origin this node is.

use std::sync::Arc;

use cloudlet_core::{
    HOLDER, Source,
    batch::{Answer, Call, Get, Headers, MAX_BYTES, MAX_REQUESTS, Status},
};
use futures_util::{StreamExt, stream};
use http::{HeaderMap, HeaderName, HeaderValue, Request, Response, StatusCode, header};
use http_body_util::{Either, Full};
use hyper::body::Incoming;

use super::{
    clean,
    computation::read,
    http::{ProxyBody, host, refuse, refuse_loop},
};
use crate::{
    config::{hex, unhex},
    node::Context,
    origin::CDN_LOOP,
};

pub(super) const PATH: &str = "/.well-known/cloudlet/batch";

const AT_ONCE: usize = 16;

/// What a child needs of a 304 to work out the copy's new lifetime.
const RENEWING: [HeaderName; 5] =
    [header::AGE, header::DATE, header::EXPIRES, header::CACHE_CONTROL, header::CDN_CACHE_CONTROL];

pub(super) async fn answer(node: &Arc<Context>, request: Request<Incoming>) -> Response<ProxyBody> {
    if node.origin.has_seen(request.headers()) {
        return refuse_loop();
    }
    let host = host(request.uri(), request.headers()).unwrap_or_default().to_owned();
    let (head, mut body) = request.into_parts();
    let input = match read(&mut body, MAX_BYTES, &node.held_bodies).await {
        Ok(input) if input.is_whole => input,
        Ok(_) => return refuse(StatusCode::PAYLOAD_TOO_LARGE, "there is no room for this call"),
        Err((status, why)) => return refuse(status, why),
    };
    let call = match serde_json::from_slice::<Call>(&input.bytes) {
        Ok(call) if call.requests.len() <= MAX_REQUESTS => call,
        Ok(_) => return refuse(StatusCode::BAD_REQUEST, "a call has at most 256 requests"),
        Err(error) => return refuse(StatusCode::BAD_REQUEST, format!("bad call: {error}")),
    };
    let mut answer = Answer::default();
    let replies = stream::iter(call.requests).map(|get| validate(node, &host, &head.headers, get));
    answer.replies = replies.buffered(AT_ONCE).map(Option::unwrap_or_default).collect().await;
    if let Some(cursor) = call.cursor {
        let report = node.cache.report(unhex(&cursor).unwrap_or_default().into());
        let changes =
            report.purges.into_iter().flat_map(|purge| node.routes().as_paths(purge, &host));
        answer.changes = changes.collect();
        answer.more = node.cache.report(report.cursor.clone()).cursor != report.cursor;
        (answer.cursor, answer.reset) = (Some(hex(&report.cursor)), report.reset);
    }
    let json = serde_json::to_vec(&answer).expect("the answer has only text for keys");
    let mut response = Response::new(Either::Left(Full::new(json.into())));
    response
        .headers_mut()
        .insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
    response
}

/// `None` if this node cannot tell.
async fn validate(node: &Context, host: &str, outer: &HeaderMap, get: Get) -> Option<Status> {
    let target = get.path.parse::<http::uri::PathAndQuery>().ok()?;
    let (routes, mut headers) = (node.routes(), get.headers.to_map());
    let (key, route) = routes.for_request(Some(host), target.as_str()).ok()?;
    route.admit(&key, &headers).ok()?;
    clean(&mut headers);
    headers.remove(header::CONTENT_LENGTH);
    headers.remove(HOLDER);
    headers.extend(outer.get_all(CDN_LOOP).iter().map(|mark| (CDN_LOOP, mark.clone())));
    let reply = node.cache.get(cloudlet_core::Request::get(key, headers, route.rules)).await.ok();
    let reply = reply.filter(|reply| reply.source != Source::Stale)?;
    let renewing = reply.headers.iter().filter(|(name, _)| RENEWING.contains(name));
    let mut status = Status::default();
    status.status = reply.status.as_u16();
    status.headers = Headers::new(&renewing.map(|(n, v)| (n.clone(), v.clone())).collect());
    Some(status)
}

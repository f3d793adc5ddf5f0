//! The batch endpoint, for the sites whose origin this node is.

use std::sync::Arc;

use cloudlet_core::{
    Cache, Source,
    batch::{Answer, Call, Get, Headers, MAX_BYTES, MAX_REQUESTS, Status},
};
use futures_util::{StreamExt, stream};
use http::{
    HeaderMap, HeaderValue, Method, Request, Response, StatusCode, header,
    uri::{Authority, PathAndQuery},
};
use http_body_util::{Either, Full};
use hyper::body::Incoming;

use super::response::{ProxyBody, refuse, reject};
use crate::{
    hex::{hex, unhex},
    origin::LoopMark,
    pipeline::{Inbound, Pipeline, Rejection, Via, host},
    routes::LiveRoutes,
};

const AT_ONCE: usize = 16;

/// What a child needs of a 304: the copy's new lifetime, and the tags that it is now purged by.
const RENEWING: [&str; 7] =
    ["age", "date", "expires", "cache-control", "cdn-cache-control", "surrogate-key", "cache-tag"];

pub(crate) struct BatchEndpoint {
    pub(crate) pipeline: Arc<Pipeline>,
    pub(crate) cache: Arc<Cache>,
    pub(crate) routes: LiveRoutes,
    pub(crate) loop_mark: LoopMark,
}

impl BatchEndpoint {
    pub(super) const PATH: &str = "/.well-known/cloudlet/batch";

    pub(super) async fn answer(&self, request: Request<Incoming>) -> Response<ProxyBody> {
        let (head, mut body) = request.into_parts();
        if self.loop_mark.is_in(&head.headers) {
            return reject(Rejection::Loop);
        }
        let held = match self.pipeline.bodies().read(&mut body, MAX_BYTES).await {
            Ok(held) if held.is_whole => held,
            Ok(_) => {
                return refuse(StatusCode::PAYLOAD_TOO_LARGE, "there is no room for this call");
            }
            Err(rejection) => return reject(rejection),
        };
        let call = match serde_json::from_slice::<Call>(&held.bytes) {
            Ok(call) if call.requests.len() <= MAX_REQUESTS => call,
            Ok(_) => return refuse(StatusCode::BAD_REQUEST, "a call has at most 256 requests"),
            Err(error) => return refuse(StatusCode::BAD_REQUEST, format!("bad call: {error}")),
        };

        let host = match host(&head.uri, head.version, &head.headers) {
            Ok(host) => host,
            Err(rejection) => return reject(rejection),
        };
        let host = host.as_ref();
        let mut answer = Answer::default();
        let replies =
            stream::iter(call.requests).map(|get| self.validate(host, &head.headers, get));
        answer.replies = replies.buffered(AT_ONCE).map(Option::unwrap_or_default).collect().await;
        if let Some(cursor) = call.cursor {
            self.add_purges(&mut answer, host.map_or("", Authority::host), &cursor);
        }

        let json = serde_json::to_vec(&answer).expect("the answer has only text for keys");
        let mut response = Response::new(Either::Left(Full::new(json.into())));
        response
            .headers_mut()
            .insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
        response
    }

    /// `None` if this node cannot tell.
    async fn validate(
        &self,
        host: Option<&Authority>,
        call: &HeaderMap,
        get: Get,
    ) -> Option<Status> {
        let path = get.path.parse::<PathAndQuery>().ok()?;
        let via = Via::Batch { host, path: path.as_str(), call };
        let request = Inbound { via, method: Method::GET, headers: get.headers.to_map() };
        let reply = self.pipeline.get(self.pipeline.accept(request).ok()?).await.ok();
        let reply = reply.filter(|reply| reply.source != Source::Stale)?;
        let renewing = reply.headers.iter().filter(|(name, _)| RENEWING.contains(&name.as_str()));
        let mut status = Status::default();
        status.status = reply.status.as_u16();
        status.headers = Headers::new(&renewing.map(|(n, v)| (n.clone(), v.clone())).collect());
        Some(status)
    }

    /// Adds the purges since `cursor`, as the paths that a child asks for at `host`.
    fn add_purges(&self, answer: &mut Answer, host: &str, cursor: &str) {
        let report = self.cache.report(unhex(cursor).unwrap_or_default().into());
        let routes = self.routes.load();
        let as_paths = |purge| routes.purge_urls().as_paths(purge, host);
        answer.changes = report.purges.into_iter().flat_map(as_paths).collect();
        answer.more = self.cache.report(report.cursor.clone()).cursor != report.cursor;
        answer.cursor = Some(hex(&report.cursor));
        answer.reset = report.reset;
    }
}

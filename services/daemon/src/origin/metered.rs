//! The cache's way to its origins. It enters priced downloads in the ledger, and names this site to
//! its parent.

use std::{future::ready, sync::Arc, time::Duration};

use async_trait::async_trait;
use bytes::Bytes;
use cloudlet_core::{Body, Error, Origin, Price, Purpose, Reply, Request, strip_hop_by_hop};
use cloudlet_http::SPELLING;
use futures_util::{StreamExt, TryStreamExt};
use http::{HeaderMap, Method, Response};
use tokio::time::{Instant, timeout};

use super::{Frames, Gateway, OriginRequest, Payload, redirects::Redirects};
use crate::{ledger::Ledger, net::spelling, routes::LiveRoutes};

/// For how long background work outwaits an origin that refuses connections, and a link that is down.
const IF_REFUSED: Duration = Duration::from_secs(20);
const IF_CUT_OFF: Duration = Duration::from_secs(10 * 60);
const RETRY_AFTER: Duration = Duration::from_secs(1);

pub(crate) struct MeteredOrigin {
    pub(crate) gateway: Arc<Gateway>,
    pub(crate) ledger: Arc<Ledger>,
    pub(crate) routes: LiveRoutes,
}

#[async_trait]
impl Origin for MeteredOrigin {
    async fn fetch(&self, request: &Request) -> Result<Reply, Error> {
        let reply = into_reply(self.send_through_outages(request).await?);
        Ok(match request.rules().tariff.filter(|_| request.method() != Method::HEAD) {
            Some(tariff) => self.meter(reply, request.key().url(), tariff.download()),
            None => reply,
        })
    }

    fn key_url(&self, url: String) -> String {
        self.routes.load().key_url(url)
    }
}

impl MeteredOrigin {
    /// A warm-up or a prefetch waits for an origin that was there a moment ago. Once a client waits
    /// too it fails, so that a stale copy can stand in.
    async fn send_through_outages(&self, request: &Request) -> Result<Response<Frames>, Error> {
        let is_patient =
            request.purpose() == Purpose::Background && request.method() == Method::GET;
        let began = Instant::now();
        loop {
            let sent = self.send(request).await;
            let patience = match &sent {
                Err(Error::Unreachable(_)) if is_patient => IF_REFUSED,
                Err(Error::CutOff(_)) if is_patient => IF_CUT_OFF,
                _ => return sent,
            };
            if began.elapsed() >= patience
                || !self.gateway.has_heard_from(request.target(), patience)
                || timeout(RETRY_AFTER, request.awaited().wait()).await.is_ok()
            {
                return sent;
            }
        }
    }

    async fn send(&self, request: &Request) -> Result<Response<Frames>, Error> {
        let key = request.key();
        let outgoing = OriginRequest {
            awaited: request.awaited(),
            client: request.client(),
            method: request.method(),
            headers: self.headers_for(request),
            payload: Payload::Repeatable(key.input().cloned()),
            takes_zstd: request.takes_zstd(),
            interims: request.interims().cloned(),
            extensions: request.extensions().clone(),
            timeout: request.rules().origin_timeout,
            ..OriginRequest::get(request.target(), request.purpose())
        };
        let route = self.routes.load().for_key(key).cloned();
        match route {
            Some(route) if route.settings.follow_redirects.is_empty() || key.input().is_some() => {
                self.gateway.send_by_route(&route, key, outgoing).await
            }
            Some(route) => {
                let reply = self.gateway.send_by_route(&route, key, outgoing.clone()).await?;
                let hosts = &route.settings.follow_redirects;
                Box::pin(Redirects::new(&self.gateway, hosts, request).follow(outgoing, reply))
                    .await
            }
            None if key.partition().is_some() => {
                Err(Error::Unreachable("the route has changed meanwhile".into()))
            }
            // A VM's pack, a child site's copy, or a batch call.
            None => self.gateway.send(outgoing).await,
        }
    }

    fn headers_for(&self, request: &Request) -> HeaderMap {
        let routes = self.routes.load();
        let key_at = |path: &str| routes.for_request(None, path).ok().map(|(key, _)| key);
        let mut headers = request.headers().clone();
        routes.tiers.name_holder(request.key(), &mut headers, key_at);
        headers
    }

    /// The provider charges for what it sends, whether or not the body is ever whole.
    fn meter(&self, mut reply: Reply, url: &str, price: Price) -> Reply {
        let Some(objects) = reply.objects_begun() else { return reply };
        let ledger = self.ledger.clone();
        let route = self.routes.load().account_for(url);
        ledger.count_download(&route, price, objects, 0);
        let count =
            move |bytes: &Bytes| ledger.count_download(&route, price, 0, bytes.len() as u64);
        reply.body = Body::Stream(reply.body.into_stream().inspect_ok(count).boxed());
        reply
    }
}

/// The cache has no use for hop-by-hop headers or trailers, and keeps only what is a header.
fn into_reply(response: Response<Frames>) -> Reply {
    let (mut head, frames) = response.into_parts();
    strip_hop_by_hop(&mut head.headers);
    head.headers.remove(SPELLING);
    spelling::note(&mut head.headers, &head.extensions);
    let body = frames.try_filter_map(|frame| ready(Ok(frame.into_data().ok())));
    Reply::from_origin(head.status, head.headers, Body::Stream(body.boxed()))
}

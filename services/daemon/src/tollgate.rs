//! Stands between the cache and its origins, where the routes have a say: it enters downloads and
//! deliveries in the ledger, and names this site to its parent.

use std::sync::Arc;

use arc_swap::ArcSwap;
use async_trait::async_trait;
use cloudlet_core::{Body, Delivery, Error, Origin, Price, Reply, Request};
use futures_util::{StreamExt, TryStreamExt};
use http::Method;

use crate::{ledger::Ledger, origin::OriginClient, reload::Live, routes::Route};

pub(crate) struct Tollgate {
    pub(crate) origin: Arc<OriginClient>,
    pub(crate) ledger: Arc<Ledger>,
    pub(crate) live: Arc<ArcSwap<Live>>,
}

impl Tollgate {
    pub(crate) fn delivered(&self, delivery: &Delivery) {
        self.ledger.count_delivery(self.route_name(&delivery.url), delivery);
    }

    fn route_name(&self, url: &str) -> String {
        self.live.load().routes.billing(url).map(Route::name).unwrap_or_default()
    }

    /// The provider charges for what it sends, whether or not the body is ever whole.
    fn metered(&self, mut reply: Reply, url: &str, price: Price) -> Reply {
        let Some(objects) = reply.objects_begun() else { return reply };
        let (ledger, route) = (self.ledger.clone(), self.route_name(url));
        ledger.count_download(&route, price, objects, 0);
        let count =
            move |bytes: &bytes::Bytes| ledger.count_download(&route, price, 0, bytes.len() as u64);
        reply.body = Body::Stream(reply.body.into_stream().inspect_ok(count).boxed());
        reply
    }
}

#[async_trait]
impl Origin for Tollgate {
    async fn fetch(&self, request: &Request) -> Result<Reply, Error> {
        let mut headers = request.headers().clone();
        self.live.load().routes.name_holder(request.key(), &mut headers);
        let reply = self.origin.fetch(request, headers).await?;
        Ok(match request.rules().tariff.filter(|_| request.method() != Method::HEAD) {
            Some(tariff) => self.metered(reply, request.key().url(), tariff.download()),
            None => reply,
        })
    }
}

//! The one way from the cache to origins.

use std::sync::Arc;

use async_trait::async_trait;
use cloudlet_http::personal::GRANT;

use crate::{Error, Reply, Request};

/// Sends requests across the slow link.
#[async_trait]
pub trait Origin: Send + Sync + 'static {
    /// Sends one request to its [target](Request::target), with its key's input as the body, and
    /// follows no redirect. The reply has no hop-by-hop header, and its body fails rather than end
    /// early or stall for ever. Dropping the future or the body cancels the request.
    async fn fetch(&self, request: &Request) -> Result<Reply, Error>;

    /// The URL in the key of the object that an origin calls `url`.
    #[doc(hidden)]
    fn key_url(&self, url: String) -> String {
        url
    }
}

/// The only holder of the node's [`Origin`]. Fills, uncached requests, batch calls, requests to
/// child sites and VM packs all leave through [`Gateway::send`].
#[derive(Clone)]
pub(crate) struct Gateway(Arc<dyn Origin>);

impl Gateway {
    pub(crate) fn new(origin: Arc<dyn Origin>) -> Self {
        Self(origin)
    }

    pub(crate) fn key_url(&self, url: String) -> String {
        self.0.key_url(url)
    }

    /// [`Request::awaited`] says whether anybody waits for the reply.
    #[expect(clippy::disallowed_methods, reason = "this is the gateway")]
    pub(crate) async fn send(&self, request: &Request) -> Result<Reply, Error> {
        if request.is_granted() {
            let mut plain = request.clone();
            plain.headers.remove(GRANT);
            return self.0.fetch(&plain).await;
        }
        self.0.fetch(request).await
    }
}

//! Acts on clients' hints, a few at a time, so that they never crowd out real requests.

use std::sync::Arc;

use cloudlet_core::{Cache, Request};
use futures_util::{StreamExt, stream::poll_fn};
use tokio::sync::mpsc;

use crate::{net::Shutdown, origin::BackgroundHours};

const QUEUE: usize = 2 * cloudlet_proto::MAX_BATCH;
const AT_ONCE: usize = 4;

pub(crate) struct PrefetchQueue(mpsc::Sender<Request>);

pub(super) struct QueueFull;

impl PrefetchQueue {
    /// The queue is worked off until the node stops.
    pub(crate) fn start(cache: Arc<Cache>, hours: BackgroundHours, shutdown: &Shutdown) -> Self {
        let (queue, mut hints) = mpsc::channel(QUEUE);
        let hints = poll_fn(move |context| hints.poll_recv(context));
        let fetch = move |request| fetch(cache.clone(), hours.clone(), request);
        shutdown.spawn_until(hints.for_each_concurrent(AT_ONCE, fetch));
        Self(queue)
    }

    pub(super) fn push(&self, hint: Request) -> Result<(), QueueFull> {
        self.0.try_send(hint).map_err(|_| QueueFull)
    }
}

async fn fetch(cache: Arc<Cache>, hours: BackgroundHours, request: Request) {
    hours.wait().await;
    if let Err(error) = cache.prefetch(request).await {
        tracing::debug!(%error, "a prefetch failed");
    }
}

//! Tells a peer that fetches for this node whether a client waits, so that it can rank the fetch.
//!
//! The call for the object has an id in its metadata. Each change then follows as a probe with the
//! same id and no URL, which a node of version 0.1.0 refuses.

use std::{collections::HashMap, sync::Arc, time::Duration};

use cloudlet_core::{Awaited, Purpose, Request};
use cloudlet_proto::peer::v1::{Ask, FetchRequest};
use parking_lot::Mutex;
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};
use tokio_util::task::AbortOnDropHandle;

use super::link::{PROBE_TIMEOUT, PeerLink};
use crate::wire::{self, Waiting};

/// Most calls end just after their client has left, so that news waits this long. A probe that has
/// failed is sent again after the same time.
const DELAY: Duration = Duration::from_millis(250);

/// Tells `link` of each change since it was `told`, until the handle is dropped.
pub(super) fn keep_told(
    link: Arc<PeerLink>,
    mut told: Waiting,
    awaited: Awaited,
) -> AbortOnDropHandle<()> {
    AbortOnDropHandle::new(tokio::spawn(async move {
        loop {
            let news = Waiting { is_awaited: !told.is_awaited, ..told };
            awaited.wait_until(news.is_awaited).await;
            if !news.is_awaited {
                sleep(DELAY).await;
            }
            if awaited.get() == news.is_awaited {
                while !tell(&link, news).await {
                    sleep(DELAY).await;
                }
                told = news;
            }
        }
    }))
}

/// False if the news may not have arrived. A peer that refuses it does not know of such news.
async fn tell(link: &PeerLink, news: Waiting) -> bool {
    let mut probe =
        tonic::Request::new(FetchRequest { ask: Ask::Probe.into(), ..FetchRequest::default() });
    news.attach(probe.metadata_mut());
    match timeout(PROBE_TIMEOUT, link.objects().fetch(probe)).await {
        Ok(Err(status)) => !wire::is_broken_connection(&status),
        answer => answer.is_ok(),
    }
}

/// Whether a client waits for each of the peers' calls that this node is answering.
#[derive(Clone, Default)]
pub(super) struct AwaitedCalls(Arc<Mutex<HashMap<u64, watch::Sender<bool>>>>);

/// A call's place among them, until it is dropped.
pub(super) struct Listed {
    calls: AwaitedCalls,
    call: u64,
}

impl AwaitedCalls {
    /// Has `request` be as awaited as its caller says, now and later.
    pub(super) fn follow(
        &self,
        request: Request,
        told: Option<Waiting>,
    ) -> (Request, Option<Listed>) {
        let Some(Waiting { call, is_awaited }) = told else { return (request, None) };
        let (sender, awaited) = watch::channel(is_awaited);
        self.0.lock().insert(call, sender);
        let purpose = if is_awaited { Purpose::Client } else { Purpose::Background };
        let request = request.with_purpose(purpose).with_awaited(awaited.into());
        (request, Some(Listed { calls: self.clone(), call }))
    }

    pub(super) fn update(&self, Waiting { call, is_awaited }: Waiting) {
        if let Some(sender) = self.0.lock().get(&call) {
            sender.send_replace(is_awaited);
            tracing::debug!(is_awaited, "a peer has news of who waits for its call");
        }
    }
}

impl Drop for Listed {
    fn drop(&mut self) {
        self.calls.0.lock().remove(&self.call);
    }
}

//! Fetches from the network: a [`race`] gets the start of a reply, and [`resume`] sees that its
//! body arrives whole.

mod changed;
mod race;
mod resume;

use std::sync::Arc;

use http::{HeaderValue, Uri, header::CACHE_CONTROL};

use self::{changed::ChangedUrls, race::Servers, resume::resuming};
use crate::{
    Error, Reach, Reply,
    cloud::Cloud,
    fleet::Fleet,
    outgoing::{Kind, Outgoing},
};

pub(crate) struct Downloader {
    /// Shared with the bodies that are being read, which may have to ask again.
    servers: Arc<Servers>,
    changed: ChangedUrls,
}

impl Downloader {
    pub(crate) fn new(fleet: Arc<Fleet>, cloud: Cloud) -> Self {
        Self { servers: Arc::new(Servers::new(fleet, cloud)), changed: ChangedUrls::default() }
    }

    pub(crate) async fn fetch(&self, mut request: Outgoing, reach: Reach) -> Result<Reply, Error> {
        let change = self.changed.latest(&request.url).filter(|_| request.kind == Kind::Get);
        if change.is_some() {
            _ = request.headers.try_append(CACHE_CONTROL, HeaderValue::from_static("no-cache"));
        }
        let transfer = self.servers.race(&request, reach).await?;
        if let Some(change) = &change {
            self.changed.settle(change, &transfer);
        }
        Ok(resuming(self.servers.clone(), request, transfer))
    }

    /// Has the next get of `url` validate the site's copy.
    pub(crate) fn note_change(&self, url: &Uri) {
        self.changed.note(url);
    }

    pub(crate) fn network_changed(&self) {
        self.servers.network_changed();
    }
}

//! Fetches from the VM origin, once for the site.
//!
//! Each file of the origin has a home, which fetches for all nodes and remembers the bytes briefly.
//! That covers the moments until the node that asked has stored the chunks, and can serve them.

mod download;
mod recent;

use std::sync::Arc;

use bytes::Bytes;

pub(super) use self::download::Downloader;
use self::{download::Hurry, recent::Recent};
use super::{
    limits::Cores,
    site::SiteClient,
    wire::{Call, OriginRange, Urgency},
};
use crate::vm_state::{
    Fault, StateName,
    error::Result,
    format::{Published, Span},
};

/// Every fetch also returns how many bytes crossed the backhaul for it.
pub(super) struct VmOrigin {
    /// Absent without `--vm-origin`. A file's home may still be able to fetch for this node.
    downloader: Option<Downloader>,
    site: Arc<SiteClient>,
    cores: Cores,
    recent: Recent,
}

impl VmOrigin {
    pub(super) fn new(downloader: Option<Downloader>, site: Arc<SiteClient>, cores: Cores) -> Self {
        Self { downloader, site, cores, recent: Recent::default() }
    }

    pub(super) fn is_configured(&self) -> bool {
        self.downloader.is_some()
    }

    pub(super) fn forget_recent(&self) {
        self.recent.forget(|_| true);
    }

    /// Fetches a state's own file, `states/NAME`.
    pub(super) async fn published(&self, name: &StateName) -> Result<(Published, u64)> {
        let range = OriginRange::new(Published::path(name), Span::default(), Urgency::Start);
        let name = name.clone();
        self.fetch(range, move |bytes| Published::from_file(&bytes, &name)).await
    }

    /// Fetches `range` through its home, and has `parse` check and decode the bytes. If that fails,
    /// the home's copy may be the damaged one, so this node downloads them once more itself.
    pub(super) async fn fetch<T: Send + 'static>(
        &self,
        range: OriginRange,
        parse: impl Fn(Bytes) -> Result<T> + Clone + Send + 'static,
    ) -> Result<(T, u64)> {
        let (bytes, backhaul) = self.fetch_through_home(&range).await?;
        let parse_again = parse.clone();
        if let Ok(parsed) = self.cores.run(move || parse(bytes)).await {
            return Ok((parsed, backhaul));
        }
        self.recent.forget(|path| path == range.path);
        let bytes = self.downloader()?.download(&range, &Hurry::new(range.urgency())).await?;
        let backhaul = backhaul + bytes.len() as u64;
        let parsed = self.cores.run(move || parse_again(bytes)).await;
        Ok((parsed.map_err(|error| error.at("the VM origin"))?, backhaul))
    }

    async fn fetch_through_home(&self, range: &OriginRange) -> Result<(Bytes, u64)> {
        if let Some(home) = self.site.home_of(&range.path) {
            match self.site.call(&home, Call::Download(range.clone())).await {
                Ok(mut answer) if !answer.data.is_empty() => {
                    return Ok((answer.data.remove(0), answer.backhaul));
                }
                Err(error) if !self.is_configured() => return Err(error),
                _ => {}
            }
        }
        self.fetch_here(range).await
    }

    /// Downloads what this node is not downloading of `range` already, and has not just done so.
    pub(super) async fn fetch_here(&self, range: &OriginRange) -> Result<(Bytes, u64)> {
        self.recent.fetch(range, self.downloader()?).await
    }

    fn downloader(&self) -> Result<&Downloader> {
        let missing = || Fault::NotFound.because("the node has no --vm-origin");
        self.downloader.as_ref().ok_or_else(missing)
    }
}

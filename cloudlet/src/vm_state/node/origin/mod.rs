//! Fetches from the VM origin, once for the site.
//!
//! Each file of the origin has a home, which fetches for all nodes and remembers the bytes briefly.
//! That covers the moments until the node that asked has stored the chunks, and can serve them.

mod download;

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use tokio::sync::OnceCell;

pub(super) use self::download::Downloader;
use super::{
    limits::Cores,
    site::SiteClient,
    wire::{Call, OriginRange},
};
use crate::vm_state::{Fault, StateName, error::Result, format::Published};

const REMEMBERED_BYTES: u64 = 32 << 20;
const REMEMBERED_FOR: Duration = Duration::from_secs(30);

/// Every fetch also returns how many bytes crossed the backhaul for it.
pub(super) struct VmOrigin {
    /// Absent without `--vm-origin`. A file's home may still be able to fetch for this node.
    downloader: Option<Downloader>,
    site: Arc<SiteClient>,
    cores: Cores,
    /// The downloads under way, and the recent ones.
    recent: moka::sync::Cache<OriginRange, Arc<OnceCell<Bytes>>>,
}

impl VmOrigin {
    pub(super) fn new(downloader: Option<Downloader>, site: Arc<SiteClient>, cores: Cores) -> Self {
        let recent = moka::sync::Cache::builder()
            .max_capacity(REMEMBERED_BYTES)
            .weigher(|range: &OriginRange, cell: &Arc<OnceCell<Bytes>>| {
                cell.get().map_or(range.len, |bytes| bytes.len() as u32).saturating_add(256)
            })
            .eviction_policy(moka::policy::EvictionPolicy::lru())
            .time_to_live(REMEMBERED_FOR)
            .build();
        Self { downloader, site, cores, recent }
    }

    pub(super) fn is_configured(&self) -> bool {
        self.downloader.is_some()
    }

    pub(super) fn forget_recent(&self) {
        self.recent.invalidate_all();
    }

    /// Fetches a state's own file, `states/NAME`.
    pub(super) async fn published(&self, name: &StateName) -> Result<(Published, u64)> {
        let range = OriginRange::whole(Published::path(name));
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
        self.recent.invalidate(&range);
        let bytes = self.downloader()?.download(&range).await?;
        let backhaul = backhaul + bytes.len() as u64;
        let parsed = self.cores.run(move || parse_again(bytes)).await;
        Ok((parsed.map_err(|error| error.at("the VM origin"))?, backhaul))
    }

    async fn fetch_through_home(&self, range: &OriginRange) -> Result<(Bytes, u64)> {
        if let Some(home) = self.site.home_of(&range.path)
            && let Ok(mut answer) = self.site.call(&home, Call::Download(range.clone())).await
            && let Some(bytes) = answer.data.pop()
        {
            return Ok((bytes, answer.backhaul));
        }
        self.fetch_here(range).await
    }

    /// Downloads `range`, unless this node is doing so already or has just done so.
    pub(super) async fn fetch_here(&self, range: &OriginRange) -> Result<(Bytes, u64)> {
        let downloader = self.downloader()?;
        let cell = self.recent.get_with_by_ref(range, Arc::default);
        let mut backhaul = 0;
        let download = async || {
            downloader.download(range).await.inspect(|bytes| backhaul = bytes.len() as u64)
        };
        let bytes = cell.get_or_try_init(download).await?.clone();
        if range.len == 0 && backhaul > 0 {
            // The length of a whole file was unknown until now, so it has to be weighed again.
            self.recent.insert(range.clone(), cell);
        }
        self.recent.run_pending_tasks();
        Ok((bytes, backhaul))
    }

    fn downloader(&self) -> Result<&Downloader> {
        let missing = || Fault::NotFound.because("the node has no --vm-origin");
        self.downloader.as_ref().ok_or_else(missing)
    }
}

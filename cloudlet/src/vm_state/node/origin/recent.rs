//! The downloads that are under way or have just ended, so that no byte is asked for twice.
//!
//! Nodes and transfers join frames into ranges in different ways. So a range is put together from
//! the downloads that overlap it, and only the gaps between those are new.

use std::{
    collections::VecDeque,
    ops::Range,
    sync::{Arc, Weak},
    time::Duration,
};

use bytes::Bytes;
use futures_util::future::try_join_all;
use parking_lot::Mutex;
use tokio::{
    sync::OnceCell,
    time::{Instant, sleep},
};

use super::download::{Downloader, Hurry};
use crate::vm_state::{
    error::Result,
    format::{SMALL_FRAME, Span},
    node::wire::{OriginRange, Urgency},
};

const REMEMBERED_BYTES: usize = 32 << 20;
const REMEMBERED_FOR: Duration = Duration::from_secs(30);

/// A download counts as this much at least, which keeps the list short enough to search.
const LEAST_WEIGHT: usize = 16 * 1024;

/// A guest will need all of its working set, so a read waits for that. But only for this long, since
/// on a very slow link it would time out.
const WAIT_FOR_START: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Recent(Mutex<Downloads>);

#[derive(Default)]
struct Downloads {
    /// Those that somebody waits for, or that are in `ended`.
    all: Vec<Weak<Download>>,
    /// The oldest is first.
    ended: VecDeque<(Instant, Arc<Download>)>,
    weight: usize,
}

struct Download {
    range: OriginRange,
    hurry: Hurry,
    /// If whoever is downloading it fails or leaves, the next who waits takes over.
    bytes: OnceCell<Bytes>,
}

/// A download, and the part of its bytes that is wanted.
type Share = (Arc<Download>, Range<usize>);

impl Recent {
    /// The bytes of `range`, and how many crossed the backhaul for this call.
    pub(super) async fn fetch(
        &self,
        range: &OriginRange,
        downloader: &Downloader,
    ) -> Result<(Bytes, u64)> {
        let shares = self.0.lock().cover(range);
        let is_behind_a_start = is_small_read(range)
            && shares.iter().any(|(it, _)| it.range.urgency() == Urgency::Start);
        let alone = async {
            sleep(WAIT_FOR_START).await;
            let bytes = downloader.download(range, &Hurry::new(range.urgency())).await?;
            Ok((bytes, range.len.into()))
        };
        tokio::select! {
            biased;
            joined = self.join(range, shares, downloader) => joined,
            alone = alone, if is_behind_a_start => alone,
        }
    }

    async fn join(
        &self,
        range: &OriginRange,
        shares: Vec<Share>,
        downloader: &Downloader,
    ) -> Result<(Bytes, u64)> {
        let fetch = async |(download, share): Share| {
            download.hurry.raise(range.urgency());
            let mut backhaul = 0;
            let get = async || {
                let bytes = downloader.download(&download.range, &download.hurry).await;
                bytes.inspect(|bytes| backhaul = bytes.len() as u64)
            };
            let bytes = download.bytes.get_or_try_init(get).await?.clone();
            if backhaul > 0 {
                self.0.lock().remember(download);
            }
            Result::Ok((if range.len == 0 { bytes } else { bytes.slice(share) }, backhaul))
        };
        let (parts, backhaul): (Vec<_>, Vec<u64>) =
            try_join_all(shares.into_iter().map(fetch)).await?.into_iter().unzip();
        let bytes = if let [only] = &parts[..] { only.clone() } else { parts.concat().into() };
        Ok((bytes, backhaul.iter().sum()))
    }

    /// Forgets what has come of the files whose paths are `stale`.
    pub(super) fn forget(&self, stale: impl Fn(&str) -> bool) {
        let Downloads { all, .. } = &mut *self.0.lock();
        all.retain(|it| it.upgrade().is_some_and(|it| !stale(&it.range.path)));
    }
}

impl Downloads {
    /// The downloads that make up `range`.
    fn cover(&mut self, range: &OriginRange) -> Vec<Share> {
        self.expire();
        self.all.retain(|it| it.strong_count() > 0);
        let usable = self.all.iter().filter_map(Weak::upgrade).filter(|it| it.serves(range));
        let mut usable: Vec<_> = usable.collect();
        if range.len == 0 {
            return vec![(usable.pop().unwrap_or_else(|| self.start(range, 0..0)), 0..0)];
        }
        usable.sort_by_key(|it| !it.bytes.initialized());
        let mut shares = Vec::new();
        let Range { start: mut at, end } = range.bytes();
        while at < end {
            let found = usable.iter().find(|it| it.range.bytes().contains(&at)).cloned();
            let download = found.unwrap_or_else(|| {
                let later = usable.iter().map(|it| it.range.offset).filter(|&start| start > at);
                self.start(range, at..later.fold(end, u64::min))
            });
            let has = download.range.bytes();
            let until = has.end.min(end);
            shares.push((download, (at - has.start) as usize..(until - has.start) as usize));
            at = until;
        }
        shares
    }

    fn start(&mut self, within: &OriginRange, bytes: Range<u64>) -> Arc<Download> {
        let span = Span { offset: bytes.start, len: (bytes.end - bytes.start) as usize };
        let download = Arc::new(Download {
            range: OriginRange::new(within.path.clone(), span, within.urgency()),
            hurry: Hurry::new(within.urgency()),
            bytes: OnceCell::new(),
        });
        self.all.push(Arc::downgrade(&download));
        download
    }

    fn remember(&mut self, download: Arc<Download>) {
        self.weight += download.weight();
        self.ended.push_back((Instant::now(), download));
        self.expire();
    }

    fn expire(&mut self) {
        while let Some((_, old)) = self
            .ended
            .pop_front_if(|(at, _)| self.weight > REMEMBERED_BYTES || at.elapsed() > REMEMBERED_FOR)
        {
            self.weight -= old.weight();
        }
    }
}

impl Download {
    /// Whether it is of the file of `wanted`, and worth waiting for.
    fn serves(&self, wanted: &OriginRange) -> bool {
        // A small frame comes sooner by itself than behind the others in a less urgent download.
        let is_overtaken = is_small_read(wanted)
            && self.hurry.urgency().rank() > Urgency::Read.rank()
            && !self.bytes.initialized();
        self.range.path == wanted.path
            && (self.range.len == 0) == (wanted.len == 0)
            && !is_overtaken
    }

    fn weight(&self) -> usize {
        self.bytes.get().map_or(0, Bytes::len).max(LEAST_WEIGHT)
    }
}

fn is_small_read(range: &OriginRange) -> bool {
    range.urgency() == Urgency::Read && range.len as usize <= 2 * SMALL_FRAME
}

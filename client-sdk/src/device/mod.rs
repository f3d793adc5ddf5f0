//! The cache on the device: a private one in the sense of RFC 9111, that also heeds the site's purges.

mod copy;
mod folder;
mod key;
mod purge;
mod purge_sync;
mod settings;
mod store;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use cloudlet_http::private;
use futures_util::{StreamExt, TryStreamExt};
use http::{StatusCode, Uri, header::SET_COOKIE};
use tokio::time::Instant;

pub use self::settings::DeviceCache;
use self::{
    copy::CachedReply,
    folder::Folder,
    key::Key,
    purge::{Purge, PurgeKeys},
    purge_sync::PurgeSync,
    store::{Held, SharedStore, Since},
};
use crate::{Error, Reach, Reply, Source, download::Downloader, fleet::Fleet, outgoing::Outgoing};

/// A body is held in memory until it is whole, so none is kept that is larger than this.
const MAX_BODY: u64 = 8 << 20;

pub(crate) struct Device {
    store: SharedStore,
    purges: PurgeSync,
    max_body: u64,
}

/// What is noted before a download, to store its reply by.
#[derive(Clone, Copy)]
struct Fill {
    key: Key,
    began: Instant,
    since: Since,
}

impl Device {
    pub(crate) fn open(settings: DeviceCache, fleet: Arc<Fleet>) -> Result<Self, Error> {
        let DeviceCache { memory, disk, recheck } = settings;
        let largest = disk.as_ref().map_or(memory, |&(_, bytes)| bytes.max(memory));
        let disk = disk.map(|(path, bytes)| Ok((Folder::open(&path)?, bytes))).transpose()?;
        let store = SharedStore::new(memory, disk);
        let purges = PurgeSync::new(fleet, store.clone(), recheck);
        Ok(Self { store, purges, max_body: (largest / 4).min(MAX_BODY) })
    }

    /// Answers from a fresh copy, or else has `downloader` validate the copy or fetch a new one.
    pub(crate) async fn fetch(
        &self,
        downloader: &Downloader,
        request: Outgoing,
        reach: Reach,
    ) -> Result<Reply, Error> {
        let Some(key) = Key::of(&request) else { return downloader.fetch(request, reach).await };
        let (held, fill) = self.look_up(key, &request, reach).await;
        let held = held.filter(|held| held.copy.is_variant_for(&request));
        if let Some(Held { copy, is_doubted: false }) = &held
            && copy.is_fresh_for(&request)
        {
            return Ok(copy.reply(Source::Device));
        }

        let copy = held.map(|held| held.copy);
        let mut conditional = Outgoing { waited: fill.began.elapsed(), ..request.clone() };
        if let Some(copy) = &copy {
            copy.add_validator(&mut conditional);
        }
        match (downloader.fetch(conditional, reach).await, copy) {
            (Ok(reply), Some(copy)) if reply.status == StatusCode::NOT_MODIFIED => {
                Ok(self.renew(fill, &request, &copy, reply).await)
            }
            // The site's stale copy is not kept: after a soft purge, its headers may well say that
            // it is fresh.
            (Ok(reply), _) if reply.source == Source::Stale => Ok(reply),
            (Ok(reply), copy) => {
                if copy.is_some() && !reply.status.is_server_error() {
                    self.store.with(move |store| store.remove(key)).await;
                }
                Ok(self.keep(fill, &request, reply))
            }
            (Err(error), Some(copy))
                if is_offline(&error, reach) && copy.may_be_stale_for(&request) =>
            {
                Ok(copy.reply(Source::Offline))
            }
            (Err(error), _) => Err(error),
        }
    }

    /// Drops every copy of `url`.
    pub(crate) async fn invalidate(&self, url: &Uri) {
        let purge = Purge::of_url(url);
        self.store.with(move |store| store.apply(vec![purge], None)).await;
    }

    /// Drops every copy, and stores no reply to a request that has been made already.
    pub(crate) async fn clear(&self) -> Result<(), Error> {
        let cleared = self.store.with(|store| Some(store.clear())).await;
        cleared.unwrap_or_else(|| Err(Error::Storage("now: the runtime is shutting down".into())))
    }

    /// The copy under `key`, once the site's purges have been applied.
    async fn look_up(&self, key: Key, request: &Outgoing, reach: Reach) -> (Option<Held>, Fill) {
        let began = Instant::now();
        // A miss need not wait for a report if the store has a cursor: the next report starts
        // there, and so has every purge that is made during this fetch.
        let must_check = self.store.with(move |store| store.has(key) || store.cursor().is_empty());
        if reach != Reach::Device && must_check.await {
            self.purges.catch_up(began).await;
        }
        let (held, purges_seen) =
            self.store.with(move |store| (store.get(key), store.purges_seen())).await;
        (held, Fill { key, began, since: Since { purges_seen, made: request.made } })
    }

    /// Applies a 304 to `copy`, and answers with the result.
    async fn renew(
        &self,
        fill: Fill,
        request: &Outgoing,
        copy: &CachedReply,
        not_modified: Reply,
    ) -> Reply {
        let renewed = copy.renewed(request, &not_modified.headers, fill.began);
        let mut reply = renewed.reply(not_modified.source);
        for cookie in not_modified.headers.get_all(SET_COOKIE) {
            reply.headers.append(SET_COOKIE, cookie.clone());
        }
        // The 304's own `Vary` is not applied to the copy, but a `*` in it still counts.
        if [&renewed.headers, &not_modified.headers].into_iter().any(private::forbids_storing) {
            self.store.with(move |store| store.remove(fill.key)).await;
        } else if not_modified.source != Source::Stale {
            let purge_keys = PurgeKeys::new(&request.url, &renewed.headers);
            self.store
                .with(move |store| store.put(fill.key, purge_keys, renewed, fill.since))
                .await;
        }
        reply
    }

    /// Has `reply` stored once its body has been read to the end, if it may be.
    fn keep(&self, fill: Fill, request: &Outgoing, mut reply: Reply) -> Reply {
        let Some(mut copy) = CachedReply::new(request, &reply, fill.began) else { return reply };
        let purge_keys = PurgeKeys::new(&request.url, &reply.headers);
        let store = self.store.clone();
        let max_body = self.max_body;
        let mut pieces = reply.body;
        let body = async_stream::try_stream! {
            let mut body = Some(BytesMut::new());
            while let Some(data) = pieces.try_next().await? {
                body = body.filter(|body| (body.len() + data.len()) as u64 <= max_body);
                body.iter_mut().for_each(|body| body.extend_from_slice(&data));
                yield data;
            }
            if let Some(body) = body {
                copy.body = Bytes::copy_from_slice(&body);
                store.with(move |store| store.put(fill.key, purge_keys, copy, fill.since)).await;
            }
        };
        reply.body = body.boxed();
        reply
    }
}

/// Whether a download has failed for want of a network, or because it was not to use one.
fn is_offline(error: &Error, reach: Reach) -> bool {
    matches!(error, Error::Unreachable { .. }) || reach == Reach::Device
}

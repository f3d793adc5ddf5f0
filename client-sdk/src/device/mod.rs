//! The cache on the device: a private one in the sense of RFC 9111, that also heeds the site's purges.

mod copy;
mod folder;
mod purge;
mod shelf;
#[cfg(test)]
mod tests;

use std::{path::PathBuf, sync::Arc, time::Duration};

use bytes::{Bytes, BytesMut};
use futures_util::{StreamExt, TryStreamExt};
use http::{StatusCode, Uri, header::SET_COOKIE};
use parking_lot::Mutex;
use tokio::{task::spawn_blocking, time::Instant};

use self::{
    copy::{Copy, Key},
    folder::Folder,
    purge::{Label, Purge},
    shelf::Shelf,
};
use crate::{
    Client, Error, Reach, Reply, Source,
    fleet::{Fleet, Miss},
    request::Ask,
};

/// A body is held in memory until it is whole, so none is kept that is larger than this.
const MAX_BODY: u64 = 8 << 20;

/// The settings of the cache on the device.
#[derive(Clone, Debug)]
#[must_use]
pub struct DeviceCache {
    memory: u64,
    disk: Option<(PathBuf, u64)>,
    recheck: Duration,
}

impl DeviceCache {
    /// A cache of so many bytes of memory.
    pub fn new(memory: u64) -> Self {
        Self { memory, disk: None, recheck: Duration::from_secs(1) }
    }

    /// Also keeps so many bytes in `folder`, where they survive a restart. One client at a time
    /// can use a folder.
    pub fn disk(self, folder: impl Into<PathBuf>, bytes: u64) -> Self {
        Self { disk: Some((folder.into(), bytes)), ..self }
    }

    /// For how long copies are used without asking a cloudlet what has been purged. The default
    /// is 1 s.
    pub fn recheck(self, recheck: Duration) -> Self {
        Self { recheck, ..self }
    }
}

pub(crate) struct Device {
    shelf: SharedShelf,
    max_body: u64,
    recheck: Duration,
    /// When the last request for a report began. Held during one, so that all who wait share it.
    checked: tokio::sync::Mutex<Option<Instant>>,
}

#[derive(Clone)]
struct SharedShelf(Arc<Mutex<Shelf>>);

impl SharedShelf {
    /// The result is the default one if the runtime is shutting down.
    async fn with<T: Default + Send + 'static>(
        &self,
        work: impl FnOnce(&mut Shelf) -> T + Send + 'static,
    ) -> T {
        let shelf = self.0.clone();
        spawn_blocking(move || work(shelf.lock().loaded())).await.unwrap_or_default()
    }
}

impl Device {
    pub(crate) fn open(DeviceCache { memory, disk, recheck }: DeviceCache) -> Result<Self, Error> {
        let largest = disk.as_ref().map_or(memory, |&(_, bytes)| bytes.max(memory));
        let disk = disk.map(|(path, bytes)| Ok((Folder::open(&path)?, bytes))).transpose()?;
        Ok(Self {
            shelf: SharedShelf(Arc::new(Shelf::new(memory, disk).into())),
            max_body: (largest / 4).min(MAX_BODY),
            recheck,
            checked: None.into(),
        })
    }

    pub(crate) async fn fetch(
        &self,
        client: &Client,
        ask: Ask,
        reach: Reach,
    ) -> Result<Reply, Error> {
        let Some(key) = Key::of(&ask) else { return client.download(ask, reach).await };
        let began = Instant::now();
        // A miss need not wait for a report, as long as a later one will cover its fetch.
        let must_check = self.shelf.with(move |shelf| shelf.has(key) || shelf.cursor().is_empty());
        if reach != Reach::Device && must_check.await {
            self.catch_up(&client.0.fleet, began).await;
        }
        let (held, since) =
            self.shelf.with(move |shelf| (shelf.get(key), shelf.purges_seen())).await;
        let held = held.filter(|(copy, _)| copy.suits(&ask));
        let mut question = Ask { waited: began.elapsed(), ..ask.clone() };
        if let Some((copy, is_doubted)) = &held {
            if !is_doubted && copy.is_fresh_for(&ask) {
                return Ok(copy.reply(Source::Device));
            }
            copy.add_validators(&mut question);
        }

        match (client.download(question, reach).await, held) {
            (Ok(reply), Some((copy, _))) if reply.status == StatusCode::NOT_MODIFIED => {
                let renewed = copy.renewed(&reply.headers, began);
                let (mut answer, label) =
                    (renewed.reply(reply.source), Label::new(&ask.url, &renewed.headers));
                for cookie in reply.headers.get_all(SET_COOKIE) {
                    answer.headers.append(SET_COOKIE, cookie.clone());
                }
                if reply.source != Source::Stale {
                    self.shelf.with(move |shelf| shelf.put(key, label, renewed, since)).await;
                }
                Ok(answer)
            }
            // After a soft purge, its headers may well say that it is fresh.
            (Ok(reply), _) if reply.source == Source::Stale => Ok(reply),
            (Ok(reply), held) => {
                if held.is_some() && !reply.status.is_server_error() {
                    self.shelf.with(move |shelf| shelf.remove(key)).await;
                }
                Ok(self.keep(key, &ask, reply, began, since))
            }
            (Err(error), Some((copy, _))) if copy.may_be_stale_for(&ask) => match (error, reach) {
                (Error::Unreachable { .. }, _) | (_, Reach::Device) => {
                    Ok(copy.reply(Source::Offline))
                }
                (error, _) => Err(error),
            },
            (Err(error), _) => Err(error),
        }
    }

    pub(crate) async fn forget(&self, url: &Uri) {
        let purge = Purge::of_url(url);
        self.shelf.with(move |shelf| shelf.apply(vec![purge], None)).await;
    }

    /// Has `reply` stored once its body has been read to the end, if it may be.
    fn keep(&self, key: Key, ask: &Ask, mut reply: Reply, began: Instant, since: u64) -> Reply {
        let Some(mut copy) = Copy::new(ask, &reply, began) else { return reply };
        let (shelf, label, max) =
            (self.shelf.clone(), Label::new(&ask.url, &reply.headers), self.max_body);
        let mut pieces = reply.body;
        let body = async_stream::try_stream! {
            let mut body = Some(BytesMut::new());
            while let Some(data) = pieces.try_next().await? {
                body = body.filter(|body| (body.len() + data.len()) as u64 <= max);
                body.iter_mut().for_each(|body| body.extend_from_slice(&data));
                yield data;
            }
            if let Some(body) = body {
                copy.body = Bytes::copy_from_slice(&body);
                shelf.with(move |shelf| shelf.put(key, label, copy, since)).await;
            }
        };
        reply.body = body.boxed();
        reply
    }

    /// Applies what has been purged up to a little before a request `began`, if a cloudlet answers.
    async fn catch_up(&self, fleet: &Fleet, began: Instant) {
        let mut checked = self.checked.lock().await;
        if checked.is_some_and(|checked| {
            began.checked_duration_since(checked).is_none_or(|since| since < self.recheck)
        }) {
            return;
        }
        let cursor = self.shelf.with(|shelf| shelf.cursor()).await;
        for cloudlet in fleet.choose(false).await.well.into_iter().take(2) {
            let (line, asked, patience) =
                (cloudlet.line(), Instant::now(), cloudlet.patience(true));
            let report = tokio::select! {
                biased;
                report = line.report(cursor.clone()) => report,
                () = line.silence(Some(asked), patience) => {
                    fleet.lose(&line, patience);
                    continue;
                }
            };
            let (purges, cursor) = match report {
                Ok(report) => (Purge::all_in(&report), report.cursor),
                // It may be too long for one message. Starting afresh always works.
                Err(Miss::Refused(_) | Miss::CutOff(_)) => (vec![Purge::RESET], Bytes::new()),
                Err(Miss::Failed(_)) => continue,
            };
            self.shelf.with(move |shelf| shelf.apply(purges, Some(cursor))).await;
            *checked = Some(asked);
            return;
        }
    }
}

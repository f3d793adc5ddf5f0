//! Fetches from the VM origin, once for the site.
//!
//! Each file of the origin has a home, which fetches for all and remembers the answers briefly.
//! That covers the moments until the node that asked has the chunks on its shelf.

use std::{sync::Arc, time::Duration};

use bytes::{Bytes, BytesMut};
use cloudlet_http::range::parse_content_range;
use futures_util::TryStreamExt;
use http::{HeaderMap, HeaderValue, StatusCode, header};
use tokio::{
    sync::{OnceCell, Semaphore},
    time::sleep,
};

use super::{States, peer::Call};
use crate::{
    Key, Request, Rules,
    discovery::home,
    vm_state::{
        Fault, StateName,
        error::Result,
        format::{MAX_PUBLISHED, Span},
    },
};

const REMEMBERED_BYTES: u64 = 32 << 20;
const REMEMBERED_FOR: Duration = Duration::from_secs(30);

/// With frames of about 100 KiB, these fill 400 Mbit/s at a round trip of 50 ms.
const AT_ONCE: usize = 24;

/// The pauses before each try.
const TRIES: [Duration; 3] = [Duration::ZERO, Duration::from_millis(200), Duration::from_secs(2)];

/// A file of the VM origin, or a part of one.
#[derive(Clone, PartialEq, Eq, Hash, prost::Message)]
pub(super) struct Wish {
    #[prost(string, tag = "1")]
    path: String,
    #[prost(uint64, tag = "2")]
    offset: u64,
    /// 0 for the whole file.
    #[prost(uint32, tag = "3")]
    len: u32,
}

pub(super) struct Cloud {
    url: String,
    /// The fetches under way, and the recent ones.
    answers: moka::sync::Cache<Wish, Arc<OnceCell<Bytes>>>,
    turns: Semaphore,
}

impl Cloud {
    pub(super) fn new(url: &str) -> Self {
        let answers = moka::sync::Cache::builder()
            .max_capacity(REMEMBERED_BYTES)
            .weigher(|wish: &Wish, cell: &Arc<OnceCell<Bytes>>| {
                cell.get().map_or(wish.len, |bytes| bytes.len() as u32).saturating_add(256)
            })
            .eviction_policy(moka::policy::EvictionPolicy::lru())
            .time_to_live(REMEMBERED_FOR)
            .build();
        Self { url: url.trim_end_matches('/').into(), answers, turns: Semaphore::new(AT_ONCE) }
    }

    pub(super) fn forget(&self) {
        self.answers.invalidate_all();
    }
}

impl Wish {
    pub(super) fn new(path: String, Span { offset, len }: Span) -> Self {
        Self { path, offset, len: len as u32 }
    }
}

impl States {
    /// Fetches from the VM origin, and has `check` make something of the bytes. If it cannot, they
    /// are fetched once more, and straight. Also returns the bytes that crossed the backhaul.
    pub(super) async fn fetch<T: Send + 'static>(
        self: &Arc<Self>,
        wish: Wish,
        check: impl Fn(Bytes) -> Result<T> + Clone + Send + 'static,
    ) -> Result<(T, u64)> {
        let ((bytes, backhaul), again) = (self.fetch_for_site(&wish).await?, check.clone());
        if let Ok(checked) = self.on_core(move |_| check(bytes)).await {
            return Ok((checked, backhaul));
        }
        self.origin()?.answers.invalidate(&wish);
        let bytes = self.download(&wish).await?;
        let backhaul = backhaul + bytes.len() as u64;
        let checked = self.on_core(move |_| again(bytes)).await;
        Ok((checked.map_err(|error| error.at("the VM origin"))?, backhaul))
    }

    async fn fetch_for_site(&self, wish: &Wish) -> Result<(Bytes, u64)> {
        let peers = self.host.peers.reachable();
        if let Some(home) = home(Key::new(&wish.path).hash(), &self.host.me, &peers)
            && let Ok(mut answer) = self.call(&home.name, Call::Cloud(wish.clone())).await
            && let Some(bytes) = answer.data.pop()
        {
            return Ok((bytes, answer.backhaul));
        }
        self.fetch_here(wish).await
    }

    pub(super) async fn fetch_here(&self, wish: &Wish) -> Result<(Bytes, u64)> {
        let (answers, mut backhaul) = (&self.origin()?.answers, 0);
        let cell = answers.get_with_by_ref(wish, Arc::default);
        let download =
            async || self.download(wish).await.inspect(|bytes| backhaul = bytes.len() as u64);
        let bytes = cell.get_or_try_init(download).await?.clone();
        if wish.len == 0 && backhaul > 0 {
            // Only now is its weight known.
            answers.insert(wish.clone(), cell);
        }
        answers.run_pending_tasks();
        Ok((bytes, backhaul))
    }

    fn origin(&self) -> Result<&Cloud> {
        self.cloud.as_ref().ok_or_else(|| Fault::NotFound.because("the node has no --vm-origin"))
    }

    async fn download(&self, wish: &Wish) -> Result<Bytes> {
        let cloud = self.origin()?;
        let is_plain = |(folder, name): (&str, &str)| {
            ["states", "packs", "patches"].contains(&folder) && name.parse::<StateName>().is_ok()
        };
        if !wish.path.split_once('/').is_some_and(is_plain) {
            return Err(Fault::Invalid.because("that is no file of a VM origin"));
        }
        let (_turn, mut result) = (cloud.turns.acquire().await, Ok(Bytes::new()));
        for pause in TRIES {
            sleep(pause).await;
            result = self.download_once(cloud, wish).await;
            if !result.as_ref().is_err_and(|error| error.fault() == Fault::Unavailable) {
                break;
            }
        }
        result.map_err(|error| error.at(format_args!("the VM origin: {}", wish.path)))
    }

    async fn download_once(
        &self,
        cloud: &Cloud,
        &Wish { ref path, offset, len }: &Wish,
    ) -> Result<Bytes> {
        let mut headers =
            HeaderMap::from_iter([(header::ACCEPT_ENCODING, HeaderValue::from_static("identity"))]);
        let last = offset.saturating_add(len.saturating_sub(1).into());
        if let (1.., Ok(range)) = (len, format!("bytes={offset}-{last}").try_into()) {
            headers.insert(header::RANGE, range);
        }
        // Some servers read a plus as a space.
        let key = Key::new(format!("{}/{}", cloud.url, path.replace('+', "%2B")));
        let failed = |error| Fault::Unavailable.because(error);
        let reply = self
            .host
            .gateway
            .send(&Request::get(key, headers, Rules::default()))
            .await
            .map_err(failed)?;
        let cut = || Fault::Damaged.because("the file is cut short");
        let range = reply.headers.get(header::CONTENT_RANGE).and_then(parse_content_range);
        let mut skip = match (reply.status, range) {
            (StatusCode::OK, _) => offset,
            (StatusCode::PARTIAL_CONTENT, Some((span, _))) if span.start == offset => 0,
            (StatusCode::RANGE_NOT_SATISFIABLE, _) => return Err(cut()),
            (StatusCode::NOT_FOUND | StatusCode::GONE, _) => {
                return Err(Fault::NotFound.because("there is no such file"));
            }
            (status, _) => {
                return Err(Fault::Unavailable.because(format_args!("it answered {status}")));
            }
        };
        let (mut body, mut bytes) =
            (reply.body.into_stream(), BytesMut::with_capacity(len as usize % (2 << 20)));
        // A reply that is read to its end leaves its connection for the next.
        let most = if len == 0 { MAX_PUBLISHED } else { (len as usize).min(MAX_PUBLISHED) };
        while bytes.len() <= most
            && let Some(piece) = body.try_next().await.map_err(failed)?
        {
            let skipped = skip.min(piece.len() as u64);
            bytes.extend_from_slice(&piece[skipped as usize..]);
            skip -= skipped;
        }
        match len as usize {
            0 if bytes.len() > most => {
                Err(Fault::Invalid.because("the manifest is larger than 256 MiB"))
            }
            0 => Ok(bytes.freeze()),
            len if bytes.len() < len => Err(cut()),
            len if bytes.len() > len => Ok(Bytes::copy_from_slice(&bytes[..len])),
            _ => Ok(bytes.freeze()),
        }
    }
}

//! Downloads a range of a file from the VM origin over HTTP, with retries.

use std::{iter::from_fn, time::Duration};

use bytes::{Bytes, BytesMut};
use cloudlet_http::range::parse_content_range;
use futures_util::TryStreamExt;
use http::{HeaderMap, HeaderValue, StatusCode, header};
use parking_lot::Mutex;
use tokio::{
    sync::{Semaphore, SemaphorePermit, watch},
    time::{Instant, sleep},
};

use crate::{
    Body, Key, Purpose, Reply, Request, Rules,
    upstream::Gateway,
    vm_state::{
        Fault, StateError, StateName,
        error::Result,
        format::MAX_PUBLISHED,
        node::wire::{OriginRange, Urgency},
    },
};

/// The most downloads of each [rank](Urgency::rank), so that none waits behind a less urgent one.
/// With ranges of about 200 KiB, 12 fill 400 Mbit/s at a round trip of 50 ms.
const AT_ONCE: [usize; 3] = [24, 12, 8];

/// A crowd of short downloads fills the link's queue before any limit acts on them. So for this long
/// after a reader has needed the link, each download of a transfer counts as that many.
const MAKE_WAY_FOR: Duration = Duration::from_secs(2);
const MAKE_WAY_BY: u32 = 4;

/// The pauses before the tries after the first.
const RETRIES: [Duration; 2] = [Duration::from_millis(200), Duration::from_secs(2)];

/// Tries go on for this long after any download has succeeded, so that a pull outlasts an outage.
const OUTAGE: Duration = Duration::from_secs(20);

pub(in crate::vm_state::node) struct Downloader {
    url: String,
    gateway: Gateway,
    permits: [Semaphore; 3],
    succeeded_at: Mutex<Option<Instant>>,
    read_at: Mutex<Option<Instant>>,
}

/// How urgent a download is. That rises when somebody joins it who is in more of a hurry.
pub(super) struct Hurry {
    urgency: watch::Sender<Urgency>,
    is_awaited: watch::Sender<bool>,
}

impl Hurry {
    pub(super) fn new(urgency: Urgency) -> Self {
        let is_awaited = watch::Sender::new(urgency != Urgency::Background);
        Self { urgency: watch::Sender::new(urgency), is_awaited }
    }

    pub(super) fn urgency(&self) -> Urgency {
        *self.urgency.borrow()
    }

    pub(super) fn raise(&self, to: Urgency) {
        let raise = |now: &mut Urgency| (to.rank() < now.rank()).then(|| *now = to).is_some();
        if self.urgency.send_if_modified(raise) {
            self.is_awaited.send_replace(true);
        }
    }
}

impl Downloader {
    pub(in crate::vm_state::node) fn new(url: &str, gateway: Gateway) -> Self {
        Self {
            url: url.trim_end_matches('/').into(),
            gateway,
            permits: AT_ONCE.map(Semaphore::new),
            succeeded_at: Mutex::default(),
            read_at: Mutex::default(),
        }
    }

    pub(super) async fn download(&self, range: &OriginRange, hurry: &Hurry) -> Result<Bytes> {
        // The path may come from a peer, and must not lead out of the origin's folder.
        let is_plain = |(folder, name): (&str, &str)| {
            ["states", "packs", "patches"].contains(&folder) && name.parse::<StateName>().is_ok()
        };
        if !range.path.split_once('/').is_some_and(is_plain) {
            return Err(Fault::Invalid.because("that is no file of a VM origin"));
        }
        let _permit = self.permit(hurry).await;
        let is_outage = || self.succeeded_at.lock().is_some_and(|at| at.elapsed() < OUTAGE);
        let mut pauses = RETRIES.into_iter().chain(from_fn(|| is_outage().then_some(RETRIES[1])));
        let mut result = self.download_once(range, hurry).await;
        while result.as_ref().is_err_and(|error| error.fault() == Fault::Unavailable)
            && let Some(pause) = pauses.next()
        {
            sleep(pause).await;
            result = self.download_once(range, hurry).await;
        }
        if result.is_ok() {
            *self.succeeded_at.lock() = Some(Instant::now());
        }
        result.map_err(|error| error.at(format_args!("the VM origin: {}", range.path)))
    }

    async fn permit(&self, hurry: &Hurry) -> Option<SemaphorePermit<'_>> {
        let mut urgency = hurry.urgency.subscribe();
        loop {
            let now = *urgency.borrow_and_update();
            let permits = &self.permits[usize::from(now.rank())];
            tokio::select! {
                biased;
                permit = permits.acquire_many(self.weigh(now)) => return permit.ok(),
                _ = urgency.changed() => {}
            }
        }
    }

    /// How many permits a download takes that is asked for now.
    fn weigh(&self, urgency: Urgency) -> u32 {
        let mut read_at = self.read_at.lock();
        match urgency {
            Urgency::Read => *read_at = Some(Instant::now()),
            Urgency::Transfer if read_at.is_some_and(|at| at.elapsed() < MAKE_WAY_FOR) => {
                return MAKE_WAY_BY;
            }
            _ => {}
        }
        1
    }

    async fn download_once(&self, range: &OriginRange, hurry: &Hurry) -> Result<Bytes> {
        let reply = self.gateway.send(&self.request(range, hurry)).await.map_err(unavailable)?;
        let skip = bytes_before(range.offset, &reply)?;
        read_body(reply.body, skip, range.len as usize).await
    }

    fn request(
        &self,
        &OriginRange { ref path, offset, len, .. }: &OriginRange,
        hurry: &Hurry,
    ) -> Request {
        let mut headers =
            HeaderMap::from_iter([(header::ACCEPT_ENCODING, HeaderValue::from_static("identity"))]);
        let (priority, purpose) = match hurry.urgency() {
            Urgency::Read => ("u=0", Purpose::Client),
            Urgency::Start => ("u=1", Purpose::Client),
            // The downloads of a pull are many, and together should weigh about as much as a few.
            Urgency::Transfer => ("u=5", Purpose::Client),
            // Its priority counts only once a reader has joined it.
            Urgency::Background => ("u=3", Purpose::Background),
        };
        headers.insert("priority", HeaderValue::from_static(priority));
        let last = offset.saturating_add(len.saturating_sub(1).into());
        if len > 0
            && let Ok(range) = format!("bytes={offset}-{last}").try_into()
        {
            headers.insert(header::RANGE, range);
        }
        // Some servers read a plus as a space.
        let key = Key::new(format!("{}/{}", self.url, path.replace('+', "%2B")));
        let request = Request::get(key, headers, Rules::default());
        request.with_purpose(purpose).with_awaited(hurry.is_awaited.subscribe().into())
    }
}

/// How much of the reply's body lies before `offset` in the file. A server may ignore a range.
fn bytes_before(offset: u64, reply: &Reply) -> Result<u64> {
    let range = reply.headers.get(header::CONTENT_RANGE).and_then(parse_content_range);
    match (reply.status, range) {
        (StatusCode::OK, _) => Ok(offset),
        (StatusCode::PARTIAL_CONTENT, Some((span, _))) if span.start == offset => Ok(0),
        (StatusCode::RANGE_NOT_SATISFIABLE, _) => Err(cut_short()),
        (StatusCode::NOT_FOUND | StatusCode::GONE, _) => {
            Err(Fault::NotFound.because("there is no such file"))
        }
        (status, _) => Err(Fault::Unavailable.because(format_args!("it answered {status}"))),
    }
}

/// The `len` bytes that follow the first `skip`, or all that follow if `len` is 0.
async fn read_body(body: Body, mut skip: u64, len: usize) -> Result<Bytes> {
    let mut body = body.into_stream();
    let mut bytes = BytesMut::with_capacity(len % (2 << 20));
    let most = if len == 0 { MAX_PUBLISHED } else { len.min(MAX_PUBLISHED) };
    // Reads on at exactly `most`, since only a body that has ended frees its connection for reuse.
    while bytes.len() <= most
        && let Some(piece) = body.try_next().await.map_err(unavailable)?
    {
        let skipped = skip.min(piece.len() as u64);
        bytes.extend_from_slice(&piece[skipped as usize..]);
        skip -= skipped;
    }
    match len {
        0 if bytes.len() > most => {
            Err(Fault::Invalid.because("the manifest is larger than 256 MiB"))
        }
        0 => Ok(bytes.freeze()),
        len if bytes.len() < len => Err(cut_short()),
        len if bytes.len() > len => Ok(Bytes::copy_from_slice(&bytes[..len])),
        _ => Ok(bytes.freeze()),
    }
}

fn unavailable(error: crate::Error) -> StateError {
    Fault::Unavailable.because(error)
}

fn cut_short() -> StateError {
    Fault::Damaged.because("the file is cut short")
}

//! A parent's end: codes a reply for a child site, against a body that it has sent earlier.
//!
//! Each body that a child may offer later goes into the store, compressed and under its hash. So it
//! outlasts its object's next version, and competes for its space like any other copy.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use cloudlet_http::range::strip_content_digests;
use http::{HeaderMap, HeaderValue, StatusCode, header};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout,
};

use super::{
    Dictionaries,
    codec::{self, Dictionary, ENCODER_MEMORY, Hash},
    fields::{self, FROM_PARENT, PlainBody},
    gathered::Gathered,
};
use crate::{
    Body, Clock, Key, Reply, Request,
    consistency::{Arrival, Head, KEPT_FOR_CHILDREN, MAX_DICTIONARY, may_be_coded, purge::Purges},
    limits::{Charge, TransferMemory, with_guard},
    machine::spawn_blocking,
    store::Store,
    types::{Claim, Forward, Rank, SLICE},
};

/// How long a reply waits for the rest of its body, and again for a worker. Then it goes as it is.
const PATIENCE: Duration = Duration::from_secs(2);

/// How many bodies are coded at a time, each on a thread.
const WORKERS: usize = 2;

/// The headers that describe a coded body would take most of what a shorter one saves.
const SHORTEST: u64 = 512;

/// Types of content that are compressed already, so that any change alters all that follows it.
const PACKED: [&str; 9] = [
    "image/",
    "video/",
    "audio/",
    "font/woff",
    "application/gzip",
    "application/x-gzip",
    "application/zstd",
    "application/x-xz",
    "text/event-stream",
];

pub(crate) struct Encoder {
    store: Arc<Store>,
    dictionaries: Arc<Dictionaries>,
    purges: Arc<Purges>,
    memory: Arc<TransferMemory>,
    workers: Arc<Semaphore>,
    clock: Clock,
}

/// A place among the [`WORKERS`], with its memory. A job keeps both even if its request is dropped.
struct Worker(Arc<(OwnedSemaphorePermit, Charge)>);

impl Worker {
    async fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce() -> Option<T> + Send + 'static,
    ) -> Option<T> {
        let held = self.0.clone();
        spawn_blocking(move || (job(), held).0).await.ok()?
    }
}

/// The codings that a child takes.
#[derive(Clone, Copy)]
pub(crate) struct Taken {
    /// Only a site says this. It undoes the coding, so its clients never see it.
    zstd: bool,
    /// `dcz`, against this.
    dictionary: Option<Hash>,
}

impl Taken {
    /// Takes the offer off `request`, since the origin would code for this one child.
    pub(crate) fn from(request: &mut Request, zstd: bool) -> Self {
        Self { zstd, dictionary: fields::take_offer(&mut request.headers) }
    }
}

impl Encoder {
    pub(crate) fn new(
        store: Arc<Store>,
        dictionaries: Arc<Dictionaries>,
        purges: Arc<Purges>,
        memory: Arc<TransferMemory>,
        clock: Clock,
    ) -> Self {
        Self { store, dictionaries, purges, memory, workers: Semaphore::new(WORKERS).into(), clock }
    }

    /// Whether the dictionary that a child has offered seems to be at hand.
    pub(crate) async fn has_dictionary(&self, taken: Taken) -> bool {
        let Some(hash) = taken.dictionary else { return false };
        self.dictionaries.is_anywhere(&key_of(&hash)).await
    }

    /// `reply`, in the shortest coding that is `taken`. It stays as it is if anything is in the way.
    pub(crate) async fn encode(&self, request: &Request, mut reply: Reply, taken: Taken) -> Reply {
        if taken.zstd {
            reply.headers.insert(FROM_PARENT, HeaderValue::from_static("?1"));
        }
        // A dictionary is worth its space for as long as children have it.
        if let Some(hash) = &taken.dictionary {
            for kept in self.store.dictionaries(key_of(hash).hash()).await {
                self.store.note_use(kept.entry.candidate());
            }
        }
        if !self.may_code(request, &reply) {
            return reply;
        }
        let gathered = Gathered::read(reply.body.into_stream(), PATIENCE, &self.memory).await;
        let Gathered::Whole(body) = gathered else {
            return Reply { body: gathered.into_body(), ..reply };
        };
        let coded = self.code(&mut reply.headers, body.clone(), taken).await;
        Reply { body: Body::Full(coded.unwrap_or(body)), ..reply }
    }

    /// Whether `reply` is a whole body for anybody, and of a kind and a length that are worth it.
    pub(crate) fn may_code(&self, request: &Request, reply: &Reply) -> bool {
        let is_stored = !matches!(reply.forward, Forward::Bypassed | Forward::Unstorable);
        let Some(history) = reply.history.filter(|_| is_stored && reply.status == StatusCode::OK)
        else {
            return false;
        };
        let mut head = self.head(request.key.name(), reply.headers.clone());
        head.history = history;
        let kind = reply.headers.get(header::CONTENT_TYPE).map_or(&[][..], HeaderValue::as_bytes);
        let is_packed = PACKED.iter().any(|it| kind.starts_with(it.as_bytes()))
            && !kind.starts_with(b"image/svg");
        !(request.head_only || request.rules.check_access || is_packed)
            && may_be_coded(&head)
            && head.length.is_none_or(|length| length >= SHORTEST)
            && reply.headers.get(header::CONTENT_ENCODING).is_none_or(|coding| coding == "gzip")
    }

    /// Keeps a whole `body` as a dictionary, and says so in its `headers`. If a coding makes it
    /// shorter, this returns it in that.
    async fn code(&self, headers: &mut HeaderMap, body: Bytes, taken: Taken) -> Option<Bytes> {
        let place = timeout(PATIENCE, self.workers.clone().acquire_owned()).await.ok()?.ok()?;
        let is_gzip = headers.contains_key(header::CONTENT_ENCODING);
        let longest = if is_gzip { MAX_DICTIONARY } else { body.len() as u64 };
        let worker = Worker((place, self.memory.charge(2 * longest + ENCODER_MEMORY)).into());
        let decode =
            move || codec::without_coding(body, is_gzip.then_some(b"gzip")).map(Dictionary::new);
        let plain = worker.run(decode).await.filter(|it| it.bytes.len() as u64 >= SHORTEST)?;
        let told = PlainBody { hash: plain.hash, length: plain.bytes.len() as u64 };
        let compressed = self.keep(&plain.bytes, told, &worker).await?;
        told.add_to(headers);
        if is_gzip {
            return None;
        }

        let mut codings = Vec::from_iter(taken.zstd.then_some(("zstd", compressed)));
        if let Some(hash) = taken.dictionary
            && let Some(dictionary) = self.dictionaries.read_anywhere(&key_of(&hash), &hash).await
            && let Some(coded) =
                worker.run(move || codec::encode(&plain.bytes, Some(&dictionary))).await
        {
            codings.push(("dcz", coded));
        }
        let shortest = codings.into_iter().min_by_key(|(_, coded)| coded.len());
        let (coding, coded) =
            shortest.filter(|(_, it)| it.len() as u64 <= told.length / 16 * 15)?;
        fields::label_coded(headers, coding, coded.len());
        if !taken.zstd {
            // Any other client would check the origin's digests against the coded bytes.
            strip_content_digests(headers);
            headers.remove("repr-digest");
        }
        let charge = self.memory.charge(coded.len() as u64);
        Some(with_guard(coded, charge))
    }

    /// Has the store keep `body`, and returns it compressed.
    async fn keep(&self, body: &Bytes, told: PlainBody, worker: &Worker) -> Option<Bytes> {
        let key = key_of(&told.hash);
        for kept in self.store.dictionaries(key.hash()).await {
            if *kept.head.name == *key.name()
                && let Some(compressed) = kept.entry.read(&(0..kept.head.length?)).await
            {
                self.store.note_use(kept.entry.candidate());
                return Some(compressed);
            }
        }
        let body = body.clone();
        let compressed = worker.run(move || codec::encode(&body, None)).await?;
        let length = compressed.len() as u64;
        let mut headers = HeaderMap::new();
        headers.insert(header::CONTENT_ENCODING, HeaderValue::from_static("zstd"));
        headers.insert(header::CONTENT_LENGTH, length.into());
        told.add_to(&mut headers);
        let head = Arc::new(self.head(key.name(), headers));

        let copy = self.store.candidate(key.hash(), &head, length, Rank::Primary);
        let entry = self.store.begin(copy.slot, Claim::Earned, None);
        self.store.note_use(copy);
        if self.store.enter(&entry, copy, &head, self.purges.mark()) {
            for (number, slice) in (0..).zip(compressed.chunks(SLICE as usize)) {
                self.store
                    .add(&entry, number * SLICE, Bytes::copy_from_slice(slice), Some(length))
                    .await;
            }
            self.store.commit(&entry).await;
        }
        Some(compressed)
    }

    fn head(&self, name: &str, headers: HeaderMap) -> Head {
        let arrival = Arrival { at: self.clock.now(), age: Duration::ZERO };
        Head::new(name, StatusCode::OK, headers, Some(KEPT_FOR_CHILDREN.clone()), arrival)
    }
}

/// No route leads to such a key, so no request can get the body.
fn key_of(hash: &Hash) -> Key {
    Key::new(format!("dictionary:{}", blake3::Hash::from_bytes(*hash)))
}

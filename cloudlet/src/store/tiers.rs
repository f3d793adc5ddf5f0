//! Where the bytes of heads and slices are: on disk, with the popular ones in RAM as well.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
};

use bytes::Bytes;
use moka::policy::EvictionPolicy;
use tokio::sync::Semaphore;

use super::disk::{Blob, Blobs, decode_head, encode_head};
use crate::{ByteSize, consistency::Head, machine::spawn_blocking, types::SLICE};

/// A longer head, URL included, is not stored.
const MAX_HEAD: usize = 128 * 1024;

/// moka evicts in batches. After an insert this large, that is not left for later.
const LARGE: u64 = 64 * 1024;

/// How many large parts are read at a time, since each needs its buffer.
const LARGE_READS: usize = 8;

/// Bodies in flight take memory beside the RAM tier, and large ones take most. So where there is a
/// disk tier, whole slices count as more than their size. A RAM tier that is full of them leaves this
/// much of its budget unused, or three quarters of it if that is less.
const TRANSFER_ROOM: u64 = 64 << 20;

/// Keyed by an id that is never reused, so a replaced body cannot come back.
type Ram = moka::sync::Cache<u64, Resident>;

pub(super) struct Tiers {
    /// One of the two is in use, as `takes_all` says. While a working disk holds every part, RAM may
    /// refuse unpopular ones (TinyLFU). Otherwise it must take them all (LRU). They are two caches
    /// because moka cannot change its policy.
    ram: [Ram; 2],
    takes_all: AtomicBool,
    large_reads: Semaphore,
    next_id: AtomicU64,
    memory: u64,
    disk: Option<Blobs>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum PartKind {
    Head,
    Slice,
}

/// Something to store.
pub(super) enum Content {
    Head(Bytes),
    Slice(Bytes),
}

impl Content {
    pub(super) fn of_head(head: &Head) -> Option<Self> {
        encode_if_storable(head).map(Self::Head)
    }

    pub(super) fn len(&self) -> u64 {
        let (Self::Head(bytes) | Self::Slice(bytes)) = self;
        bytes.len() as u64
    }
}

fn encode_if_storable(head: &Head) -> Option<Bytes> {
    encode_head(head).filter(|bytes| bytes.len() <= MAX_HEAD).map(Bytes::from)
}

/// A part in the form that a hit uses.
#[derive(Clone)]
enum Resident {
    Head(Arc<Head>, u32),
    Slice(Bytes),
}

impl Resident {
    /// A head is always rebuilt from its encoding. That also separates its header values from the
    /// network buffer that they arrived in, which they would otherwise keep alive.
    fn new(kind: PartKind, bytes: Bytes) -> Option<Self> {
        let weight = ram_weight(kind, bytes.len() as u64) as u32;
        Some(match kind {
            PartKind::Head => Self::Head(Arc::new(decode_head(bytes)?), weight),
            PartKind::Slice => Self::Slice(bytes),
        })
    }

    fn weight(&self) -> u32 {
        match self {
            Self::Head(_, weight) => *weight,
            Self::Slice(bytes) => ram_weight(PartKind::Slice, bytes.len() as u64) as u32,
        }
    }
}

/// The memory that a part takes, with its share of the bookkeeping. A head stands for its entry
/// too, which is frozen only once the head has left RAM.
fn ram_weight(kind: PartKind, len: u64) -> u64 {
    match kind {
        PartKind::Head => 1280 + 4 * len,
        PartKind::Slice => 256 + len,
    }
}

impl Tiers {
    pub(super) fn new(memory: ByteSize, disk: Option<Blobs>) -> Self {
        let memory = memory.bytes();
        let takes_all = disk.as_ref().is_none_or(|disk| disk.capacity() <= memory).into();
        let slices = (memory.saturating_sub(TRANSFER_ROOM).max(memory / 4) / SLICE).max(1);
        let whole_slice = u32::try_from(memory / slices).unwrap_or(u32::MAX);
        let above_disk = move |_: &u64, resident: &Resident| match resident {
            Resident::Slice(bytes) if bytes.len() as u64 == SLICE => {
                resident.weight().max(whole_slice)
            }
            _ => resident.weight(),
        };
        let tier = |policy| Ram::builder().max_capacity(memory).eviction_policy(policy);
        let ram = [
            tier(EvictionPolicy::tiny_lfu()).weigher(above_disk).build(),
            tier(EvictionPolicy::lru()).weigher(|_, resident| resident.weight()).build(),
        ];
        Self {
            ram,
            takes_all,
            large_reads: Semaphore::new(LARGE_READS),
            next_id: AtomicU64::new(0),
            memory,
            disk,
        }
    }

    fn ram(&self) -> &Ram {
        &self.ram[usize::from(self.takes_all.load(Relaxed))]
    }

    /// Has RAM turn nothing away from now on, since the disk cannot be relied on. True if that is news.
    fn take_all(&self) -> bool {
        let is_news = !self.takes_all.swap(true, Relaxed);
        if is_news {
            self.ram[0].iter().for_each(|(id, _)| {
                self.ram[0].remove(&*id).into_iter().for_each(|part| self.ram[1].insert(*id, part));
            });
            self.ram[0].run_pending_tasks();
        }
        is_news
    }

    /// The size of the larger tier, which holds every object.
    pub(super) fn capacity(&self) -> u64 {
        self.memory.max(self.disk.as_ref().map_or(0, Blobs::capacity))
    }

    pub(super) fn memory_used(&self) -> u64 {
        self.ram().run_pending_tasks();
        self.ram().weighted_size()
    }

    pub(super) fn disk(&self) -> Option<&Blobs> {
        self.disk.as_ref()
    }

    fn ram_holds_all(&self) -> bool {
        self.capacity() == self.memory
    }

    /// What a part takes of the capacity.
    pub(super) fn charge(&self, kind: PartKind, len: u64) -> u64 {
        if self.ram_holds_all() { ram_weight(kind, len) } else { Blobs::footprint(len) }
    }

    /// What `len` bytes take of the capacity, cut into slices.
    pub(super) fn body_charge(&self, len: u64) -> u64 {
        let whole = len / SLICE;
        let rest = len % SLICE;
        let tail = if rest > 0 { self.charge(PartKind::Slice, rest) } else { 0 };
        whole * self.charge(PartKind::Slice, SLICE) + tail
    }

    /// Stores `content` in both tiers, as far as they take it.
    pub(super) async fn put(self: &Arc<Self>, content: Content) -> Part {
        let (kind, bytes) = match content {
            Content::Head(bytes) => (PartKind::Head, bytes),
            Content::Slice(bytes) => (PartKind::Slice, bytes),
        };
        let mut part = self.part(kind, bytes.len() as u32, None);
        part.keep_in_ram(bytes.clone());
        if self.disk.is_none() {
            return part;
        }
        let write = spawn_blocking(move || {
            part.blob = part.tiers.disk().and_then(|disk| disk.write(&bytes));
            if part.tiers.disk().is_some_and(Blobs::is_failing) && part.tiers.take_all() {
                part.keep_in_ram(bytes);
            }
            part
        });
        // Only a runtime that is shutting down drops the task. The part is then simply lost.
        write.await.unwrap_or_else(|_| self.part(kind, 0, None))
    }

    /// A stand-in for the part that `head` is to become, which is in neither tier.
    pub(super) fn unwritten(self: &Arc<Self>, head: &Arc<Head>) -> Option<Part> {
        let encoded = encode_if_storable(head)?;
        let mut part = self.part(PartKind::Head, encoded.len() as u32, None);
        part.unwritten = Some(Box::new(UnwrittenHead { head: head.clone(), encoded }));
        Some(part)
    }

    /// Takes over a blob that an earlier run wrote, unless its space is not there to be had.
    pub(super) fn adopt(self: &Arc<Self>, kind: PartKind, blob: Blob) -> Option<Part> {
        self.disk()?.claim(&blob).then(|| self.own(kind, blob))
    }

    /// Takes over a blob whose space is claimed.
    pub(super) fn own(self: &Arc<Self>, kind: PartKind, blob: Blob) -> Part {
        self.part(kind, blob.len() as u32, Some(blob))
    }

    fn part(self: &Arc<Self>, kind: PartKind, len: u32, blob: Option<Blob>) -> Part {
        let id = self.next_id.fetch_add(1, Relaxed);
        Part { id, kind, len, blob, unwritten: None, tiers: self.clone() }
    }
}

/// A stored head or slice. It owns its space in both tiers, and frees it when dropped.
pub(super) struct Part {
    id: u64,
    kind: PartKind,
    len: u32,
    blob: Option<Blob>,
    /// Set in a stand-in for a head that is not written yet.
    unwritten: Option<Box<UnwrittenHead>>,
    tiers: Arc<Tiers>,
}

struct UnwrittenHead {
    head: Arc<Head>,
    encoded: Bytes,
}

impl Part {
    pub(super) async fn head(self: &Arc<Self>) -> Option<Arc<Head>> {
        if let Some(unwritten) = &self.unwritten {
            return Some(unwritten.head.clone());
        }
        match self.load().await? {
            Resident::Head(head, _) => Some(head),
            Resident::Slice(_) => None,
        }
    }

    /// The head, without making it resident. Blocks.
    pub(super) fn peek_head(&self) -> Option<Arc<Head>> {
        if let Some(unwritten) = &self.unwritten {
            return Some(unwritten.head.clone());
        }
        match self.tiers.ram().get(&self.id) {
            Some(Resident::Head(head, _)) => Some(head),

            _ => decode_head(self.tiers.disk()?.read(self.blob()?, Vec::new())?).map(Arc::new),
        }
    }

    /// What is still to be written, if this is a stand-in.
    pub(super) fn unwritten_content(&self) -> Option<Content> {
        self.unwritten.as_ref().map(|unwritten| Content::Head(unwritten.encoded.clone()))
    }

    pub(super) async fn slice(self: &Arc<Self>) -> Option<Bytes> {
        match self.load().await? {
            Resident::Slice(bytes) => Some(bytes),
            Resident::Head(..) => None,
        }
    }

    /// False if the disk did not take it, and RAM may drop it at any time.
    pub(super) fn is_reliable(&self) -> bool {
        self.blob.is_some() || self.tiers.ram_holds_all()
    }

    pub(super) fn leave_ram(&self) {
        self.tiers.ram().invalidate(&self.id);
    }

    pub(super) fn is_lost(&self) -> bool {
        !self.is_reliable() && !self.is_in_ram()
    }

    pub(super) fn is_in_ram(&self) -> bool {
        self.tiers.ram().contains_key(&self.id)
    }

    /// Keeps the drop from freeing its disk space, which a frozen record has taken over.
    pub(super) fn disown(&mut self) {
        self.blob = None;
    }

    pub(super) fn blob(&self) -> Option<&Blob> {
        self.blob.as_ref()
    }

    pub(super) fn charge(&self) -> u64 {
        self.tiers.charge(self.kind, self.len.into())
    }

    async fn load(self: &Arc<Self>) -> Option<Resident> {
        if let Some(resident) = self.tiers.ram().get(&self.id) {
            return Some(resident);
        }
        if let Some(bytes) = self.tiers.disk()?.read_at_once(self.blob()?) {
            return self.keep_in_ram(bytes);
        }
        let is_large = u64::from(self.len) >= LARGE;
        let _turn = if is_large { self.tiers.large_reads.acquire().await.ok() } else { None };
        // Another reader may have brought it meanwhile.
        if let Some(resident) = is_large.then(|| self.tiers.ram().get(&self.id)).flatten() {
            return Some(resident);
        }
        // The buffer may stay in the RAM tier. It is allocated here, since the allocator keeps a heap
        // for each thread, and the threads that may block are many.
        let part = self.clone();
        let buffer = Vec::with_capacity(self.len as usize);
        let read = move || part.tiers.disk()?.read(part.blob()?, buffer);
        self.keep_in_ram(spawn_blocking(read).await.ok()??)
    }

    fn keep_in_ram(&self, bytes: Bytes) -> Option<Resident> {
        let resident = Resident::new(self.kind, bytes)?;
        self.tiers.ram().insert(self.id, resident.clone());
        if u64::from(self.len) >= LARGE {
            self.tiers.ram().run_pending_tasks();
        }
        Some(resident)
    }
}

impl Drop for Part {
    fn drop(&mut self) {
        self.leave_ram();
        if let (Some(disk), Some(blob)) = (self.tiers.disk(), &self.blob) {
            disk.free(blob);
        }
    }
}

//! The one budget for the memory that bodies take while they are on their way.
//!
//! | Used | What happens |
//! |---|---|
//! | Up to a half | Transfers get [spare](TransferMemory::spare) memory: whole slices, and wide windows |
//! | From three quarters | The budget is [tight](TransferMemory::is_tight): bodies move in small pieces, one at a time |
//! | All of it | New downloads [wait](TransferMemory::reserve), and stalled ones lose what is on their [`Shelf`](super::Shelf) |

use std::{
    collections::BTreeMap,
    fmt,
    panic::{RefUnwindSafe, UnwindSafe},
    pin::pin,
    sync::{
        Arc, Weak,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::{
    sync::Notify,
    time::{Instant, sleep},
};

use super::{Loss, shelf::Clearable};
use crate::ByteSize;

const CLEAR_EVERY: Duration = Duration::from_millis(20);

/// What a connection with a large reply takes, whether or not its client reads.
const CONNECTION: u64 = 32 * 1024;

/// The budget, and who has what.
pub struct TransferMemory {
    total: u64,
    charged: AtomicU64,
    connections: AtomicU64,
    /// What the first in the `queue` waits for.
    wanted: AtomicU64,
    queue: tokio::sync::Mutex<()>,
    freed: Notify,
    is_short: Notify,
    pub(super) shelves: Mutex<BTreeMap<u64, Weak<dyn Clearable>>>,
}

/// Bytes that count against the budget, until this is dropped.
pub struct Charge {
    memory: Arc<TransferMemory>,
    bytes: u64,
}

/// A client's connection that counts against the budget, until this is dropped.
pub struct Counted(Arc<TransferMemory>);

impl TransferMemory {
    /// The size of the budget, unless another is set.
    pub const DEFAULT: ByteSize = ByteSize::mib(64);

    /// A budget of this size. It is kept only while [`TransferMemory::run`] is running.
    pub fn new(total: ByteSize) -> Arc<Self> {
        Arc::new(Self {
            total: total.bytes(),
            charged: 0.into(),
            connections: 0.into(),
            wanted: 0.into(),
            queue: Default::default(),
            freed: Notify::new(),
            is_short: Notify::new(),
            shelves: Mutex::default(),
        })
    }

    /// The size of the budget.
    pub fn total(&self) -> u64 {
        self.total
    }

    /// What is charged now. That is the most that the buffers can hold, and they may hold less.
    pub fn used(&self) -> u64 {
        // Connections cannot be taken back, so they count only up to a point. Else nothing would move.
        let connections = (self.connections.load(SeqCst) * CONNECTION).min(self.total / 5 * 3);
        self.charged.load(SeqCst) + connections
    }

    /// Whether transfers should make do with the least.
    pub fn is_tight(&self) -> bool {
        self.headroom() == 0
    }

    /// How much more can be charged before the budget is tight.
    pub fn headroom(&self) -> u64 {
        (self.total / 4 * 3).saturating_sub(self.used())
    }

    pub(crate) fn has_spare(&self, bytes: u64) -> bool {
        self.used() + bytes <= self.total / 2
    }

    /// Counts memory that is taken in any case.
    pub fn charge(self: &Arc<Self>, bytes: u64) -> Charge {
        self.add(&self.charged, bytes);
        Charge { memory: self.clone(), bytes }
    }

    /// Counts a connection that has begun to send a large reply.
    pub fn count_connection(self: &Arc<Self>) -> Counted {
        self.add(&self.connections, 1);
        Counted(self.clone())
    }

    /// Grants memory that only makes a transfer faster, if there is plenty.
    pub fn spare(self: &Arc<Self>, bytes: u64) -> Option<Charge> {
        self.has_spare(bytes).then(|| self.charge(bytes))
    }

    /// Waits in line for memory that a transfer cannot do without.
    pub(crate) async fn reserve(self: &Arc<Self>, bytes: u64) -> Charge {
        let _first = self.queue.lock().await;
        let _wanted = Wanted::new(self, bytes);
        loop {
            let mut freed = pin!(self.freed.notified());
            freed.as_mut().enable();
            if self.charged.load(SeqCst) == 0 || !self.is_exceeded() {
                return self.charge(bytes);
            }
            self.is_short.notify_one();
            freed.await;
        }
    }

    /// The same without the line, for those who hold little. They may overdraw by a quarter.
    pub(crate) fn overdraw(self: &Arc<Self>, bytes: u64) -> Option<Charge> {
        (self.used() + bytes <= self.overdraft()).then(|| self.charge(bytes))
    }

    fn overdraft(&self) -> u64 {
        self.total + self.total / 4
    }

    /// Clears the shelves of stalled transfers whenever memory is short, for ever.
    pub async fn run(&self) {
        loop {
            self.is_short.notified().await;
            while self.is_exceeded() {
                self.clear_shelves();
                sleep(CLEAR_EVERY).await;
            }
        }
    }

    fn add(&self, count: &AtomicU64, amount: u64) {
        count.fetch_add(amount, SeqCst);
        if self.used() > self.total {
            self.is_short.notify_one();
        }
    }

    fn subtract(&self, count: &AtomicU64, amount: u64) {
        count.fetch_sub(amount, SeqCst);
        if self.wanted.load(SeqCst) > 0 {
            self.freed.notify_one();
        }
    }

    fn is_exceeded(&self) -> bool {
        self.used() + self.wanted.load(SeqCst) > self.total
    }

    /// What costs least goes first, and of that what has been stalled longest. It frees enough
    /// for many that wait, since each look goes over all the shelves.
    fn clear_shelves(&self) {
        let shelves: Vec<_> = self.shelves.lock().values().filter_map(Weak::upgrade).collect();
        let now = Instant::now();
        let mut stalled: Vec<_> =
            shelves.iter().filter_map(|shelf| Some((shelf.stalled()?, shelf))).collect();
        stalled.sort_by_key(|(order, _)| *order);
        for ((loss, since), shelf) in stalled {
            let is_needed = match loss {
                Loss::Resumes => self.used() > self.total / 8 * 7,
                Loss::Fails => self.is_exceeded(),
            };
            let is_urgent = loss == Loss::Resumes && self.used() > self.overdraft();
            if is_urgent || (is_needed && now - since >= loss.patience()) {
                shelf.clear_if_stalled_since(since);
            }
        }
    }
}

impl fmt::Debug for TransferMemory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "TransferMemory({} of {})", self.used(), self.total)
    }
}

// `CacheBuilder` has one and is released with these. A panic can leave no count half changed.
impl UnwindSafe for TransferMemory {}
impl RefUnwindSafe for TransferMemory {}

/// Has the budget make room for so many bytes, for as long as this lasts.
struct Wanted<'a>(&'a AtomicU64);

impl<'a> Wanted<'a> {
    fn new(memory: &'a TransferMemory, bytes: u64) -> Self {
        memory.wanted.store(bytes, SeqCst);
        Self(&memory.wanted)
    }
}

impl Drop for Wanted<'_> {
    fn drop(&mut self) {
        self.0.store(0, SeqCst);
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.memory.subtract(&self.memory.charged, self.bytes);
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.subtract(&self.0.connections, 1);
    }
}

/// The same `bytes`, which keep `guard` alive for as long as any part of them is.
pub fn with_guard(bytes: Bytes, guard: impl Send + 'static) -> Bytes {
    struct Guarded<G> {
        bytes: Bytes,
        _guard: G,
    }

    impl<G> AsRef<[u8]> for Guarded<G> {
        fn as_ref(&self) -> &[u8] {
            &self.bytes
        }
    }

    Bytes::from_owner(Guarded { bytes, _guard: guard })
}

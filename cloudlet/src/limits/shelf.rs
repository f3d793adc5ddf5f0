//! Where a transfer leaves its buffers while it waits for its reader.
//!
//! A body that is not polled cannot free anything itself. So between two reads it puts what it
//! holds on a shelf, which the budget may clear if the reader stays away while memory is short.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use futures_util::{Stream, StreamExt, TryStreamExt, stream::BoxStream};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::{Charge, TransferMemory};
use crate::Error;

/// What it means to a transfer if its shelf is cleared.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Loss {
    /// It asks for the rest by a range, and its client notices nothing.
    Resumes,
    /// It may fail.
    Fails,
}

impl Loss {
    /// For how long a reader must have been away.
    pub(super) fn patience(self) -> Duration {
        match self {
            Self::Resumes => Duration::from_millis(200),
            Self::Fails => Duration::from_secs(2),
        }
    }
}

/// One transfer's shelf.
pub struct Shelf<T> {
    slot: Arc<Slot<T>>,
    /// The budget, and this shelf's number in it.
    listed: Option<(Arc<TransferMemory>, u64)>,
}

struct Slot<T> {
    loss: Loss,
    content: Mutex<Option<(T, Instant, Option<Charge>)>>,
}

pub(super) trait Clearable: Send + Sync {
    /// What clearing would mean and when the shelf was filled, unless it is empty.
    fn stalled(&self) -> Option<(Loss, Instant)>;

    fn clear_if_stalled_since(&self, since: Instant);
}

impl<T: Send + 'static> Shelf<T> {
    /// An empty one.
    pub fn new(memory: &Arc<TransferMemory>, loss: Loss) -> Self {
        let slot = Arc::new(Slot { loss, content: Mutex::new(None) });
        let mut shelves = memory.shelves.lock();
        let number = shelves.last_key_value().map_or(0, |(last, _)| last + 1);
        shelves.insert(number, Arc::downgrade(&slot) as Weak<dyn Clearable>);
        Self { slot, listed: Some((memory.clone(), number)) }
    }

    /// One that no budget counts or clears, for a body that is too small to matter.
    pub fn out_of_reach() -> Self {
        Self { slot: Arc::new(Slot { loss: Loss::Fails, content: Mutex::new(None) }), listed: None }
    }

    /// Leaves something that holds, or may come to hold, so many `bytes`.
    pub fn put(&self, content: T, bytes: u64) {
        let charge = self.listed.as_ref().map(|(memory, _)| memory.charge(bytes));
        *self.slot.content.lock() = Some((content, Instant::now(), charge));
    }

    /// Takes it back, unless it has been dropped meanwhile.
    pub fn take(&self) -> Option<T> {
        self.slot.content.lock().take().map(|(content, ..)| content)
    }
}

/// `stream`, which is on a shelf whenever it is not being polled. It may then hold so many
/// `bytes`. If the shelf is cleared, it ends with [`Error::Reclaimed`].
pub(crate) fn shelved<T, S>(
    stream: S,
    memory: &Arc<TransferMemory>,
    loss: Loss,
    bytes: u64,
) -> BoxStream<'static, Result<T, Error>>
where
    T: Send + 'static,
    S: Stream<Item = Result<T, Error>> + Send + Unpin + 'static,
{
    let shelf = Shelf::new(memory, loss);
    shelf.put(stream, bytes);
    let items = async_stream::try_stream! {
        loop {
            let mut stream = shelf.take().ok_or(Error::Reclaimed)?;
            let Some(item) = stream.try_next().await? else { break };
            shelf.put(stream, bytes);
            yield item;
        }
    };
    items.boxed()
}

impl<T> Drop for Shelf<T> {
    fn drop(&mut self) {
        if let Some((memory, number)) = &self.listed {
            memory.shelves.lock().remove(number);
        }
    }
}

impl<T: Send> Clearable for Slot<T> {
    fn stalled(&self) -> Option<(Loss, Instant)> {
        self.content.lock().as_ref().map(|(_, since, _)| (self.loss, *since))
    }

    fn clear_if_stalled_since(&self, since: Instant) {
        // Bound, so that it is dropped after the lock.
        let _cleared = self.content.lock().take_if(|(_, put_at, _)| *put_at == since);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use tokio::time::sleep;

    use super::*;
    use crate::ByteSize;

    fn budget() -> Arc<TransferMemory> {
        let memory = TransferMemory::new(ByteSize::new(800));
        let running = memory.clone();
        tokio::spawn(async move { running.run().await });
        memory
    }

    fn shelved(memory: &Arc<TransferMemory>, loss: Loss, bytes: u64) -> Shelf<()> {
        let shelf = Shelf::new(memory, loss);
        shelf.put((), bytes);
        shelf
    }

    #[tokio::test(start_paused = true)]
    async fn only_as_many_shelves_are_cleared_as_need_be_and_those_that_cost_least_first() {
        let memory = budget();
        let mut shelves = Vec::new();
        for loss in [Loss::Fails, Loss::Resumes, Loss::Resumes, Loss::Resumes] {
            shelves.push(shelved(&memory, loss, 200));
            sleep(Duration::from_secs(10)).await;
        }
        assert_eq!(memory.used(), 800, "a full budget takes nothing back");
        let _needed = memory.reserve(100).await;
        let kept: Vec<_> = shelves.iter().map(|shelf| shelf.take().is_some()).collect();
        assert_eq!(kept, [true, false, true, true]);
    }

    #[tokio::test(start_paused = true)]
    async fn beyond_the_overdraft_what_can_resume_is_given_no_time() {
        let memory = budget();
        let shelves =
            [Loss::Fails, Loss::Resumes, Loss::Resumes].map(|it| shelved(&memory, it, 450));
        sleep(Duration::from_millis(1)).await;
        assert_eq!(shelves.map(|shelf| shelf.take().is_some()), [true, false, true]);
    }

    #[tokio::test(start_paused = true)]
    async fn connections_count_but_never_take_all() {
        let memory = TransferMemory::new(ByteSize::mib(10));
        let mut connections: Vec<_> = (0..1000).map(|_| memory.count_connection()).collect();
        assert_eq!(memory.used(), 6 << 20);
        assert!(memory.reserve(4 << 20).now_or_never().is_some());
        connections.truncate(32);
        assert_eq!(memory.used(), 1 << 20);
    }

    #[tokio::test(start_paused = true)]
    async fn a_transfer_that_would_fail_is_given_longer_and_a_waiter_may_give_up() {
        let memory = budget();
        let shelf = shelved(&memory, Loss::Fails, 800);
        assert!(memory.spare(1).is_none() && memory.reserve(1).now_or_never().is_none());
        sleep(Duration::from_secs(10)).await;
        assert!(shelf.take().is_some(), "nobody waits any longer");

        shelf.put((), 800);
        let began = Instant::now();
        drop(memory.reserve(1).await);
        assert_eq!((began.elapsed().as_secs(), shelf.take(), memory.used()), (2, None, 0));
    }
}

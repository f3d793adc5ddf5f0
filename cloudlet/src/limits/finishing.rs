//! Lets a reader ask a stream for more, and then stay away.
//!
//! A read may wait in line for memory, a disk or a core. If it is not polled when its turn comes,
//! it keeps that turn, and everybody behind it waits too. It also holds buffers that are on no
//! [`Shelf`](super::Shelf). Whoever gathers ready items leaves a read like that when its own client
//! stalls, as tonic's encoder does.

use std::{future::pending, panic::resume_unwind};

use futures_util::{StreamExt, future::poll_immediate, stream::BoxStream};
use tokio_util::task::AbortOnDropHandle;

/// `stream`, in which a read that has begun goes on to its end whether or not it is polled again.
/// No read begins by itself, and dropping the stream cancels it.
pub fn finishing_reads<T: Send + 'static>(
    mut stream: BoxStream<'static, T>,
) -> BoxStream<'static, T> {
    let items = async_stream::stream! {
        loop {
            let mut read = stream.into_future();
            let (item, rest) = match poll_immediate(&mut read).await {
                Some(done) => done,
                None => in_a_task(read).await,
            };
            let Some(item) = item else { break };
            stream = rest;
            yield item;
        }
    };
    items.boxed()
}

async fn in_a_task<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) -> T {
    match AbortOnDropHandle::new(tokio::spawn(work)).await {
        Ok(done) => done,
        Err(error) if error.is_panic() => resume_unwind(error.into_panic()),
        // The runtime is shutting down. To end the stream would pass a part off as the whole.
        Err(_) => pending().await,
    }
}

#[cfg(test)]
mod tests {
    use std::{
        sync::{
            Arc,
            atomic::{AtomicU32, Ordering::SeqCst},
        },
        time::Duration,
    };

    use futures_util::{FutureExt, stream};
    use tokio::time::sleep;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_read_that_was_asked_for_is_finished_unless_the_stream_is_dropped() {
        static FINISHED: AtomicU32 = AtomicU32::new(0);
        let read = async |_held: Arc<()>| {
            sleep(Duration::from_secs(1)).await;
            FINISHED.fetch_add(1, SeqCst)
        };
        let held = Arc::new(());
        let mut reads = finishing_reads(stream::repeat(held.clone()).then(read).boxed());

        assert_eq!(reads.next().now_or_never(), None);
        sleep(Duration::from_secs(10)).await;
        assert_eq!(FINISHED.load(SeqCst), 1);
        assert_eq!(reads.next().now_or_never(), Some(Some(0)));

        assert_eq!(reads.next().now_or_never(), None);
        drop(reads);
        sleep(Duration::from_secs(10)).await;
        assert_eq!((FINISHED.load(SeqCst), Arc::strong_count(&held)), (1, 1));
    }
}

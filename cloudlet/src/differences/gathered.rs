//! Holds a body back for a moment, in the hope of having it whole.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tokio::time::{Instant, timeout_at};

use crate::{
    Body, ByteStream, Error,
    consistency::MAX_DICTIONARY,
    limits::{TransferMemory, finishing_reads, with_guard},
};

pub(super) enum Gathered {
    Whole(Bytes),
    /// It is slow or too long, or memory is short. This has all of it, from its first byte.
    Unfinished(ByteStream),
    /// The same for one that has failed, with its error.
    Failed(ByteStream, Error),
}

impl Gathered {
    /// Reads `body` for at most this `time`, into memory that is spare.
    pub(super) async fn read(
        body: ByteStream,
        time: Duration,
        memory: &Arc<TransferMemory>,
    ) -> Self {
        let deadline = Instant::now() + time;
        let mut body = finishing_reads(body);
        let mut held = Vec::new();
        let mut charges = Vec::new();
        let last = loop {
            match timeout_at(deadline, body.next()).await {
                Ok(None) => {
                    held.shrink_to_fit();
                    return Self::Whole(with_guard(held.into(), charges));
                }
                Ok(Some(Ok(bytes))) => {
                    let fits = (held.len() + bytes.len()) as u64 <= MAX_DICTIONARY;
                    let Some(charge) = memory.spare(bytes.len() as u64).filter(|_| fits) else {
                        break Some(Ok(bytes));
                    };
                    charges.push(charge);
                    held.extend_from_slice(&bytes);
                }
                Ok(failure) => break failure,
                Err(_) => break None,
            }
        };
        let error = last.clone().and_then(Result::err);
        let held = (!held.is_empty()).then(|| Ok(with_guard(held.into(), charges)));
        let begun = stream::iter(held.into_iter().chain(last));
        match error {
            Some(error) => Self::Failed(begun.boxed(), error),
            None => Self::Unfinished(begun.chain(body).boxed()),
        }
    }

    pub(super) fn into_body(self) -> Body {
        match self {
            Self::Whole(bytes) => Body::Full(bytes),
            Self::Unfinished(body) | Self::Failed(body, _) => Body::Stream(body),
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::TryStreamExt;
    use tokio::time::timeout;

    use super::*;
    use crate::ByteSize;

    #[tokio::test(start_paused = true)]
    async fn a_body_that_was_too_slow_does_not_block_the_line_that_it_waits_in() {
        let memory = TransferMemory::new(ByteSize::new(100));
        let (others, budget) = (memory.charge(100), memory.clone());
        let body = stream::once(async move {
            budget.reserve(1).await;
            Ok(Bytes::from("late"))
        });
        let gathered = Gathered::read(body.boxed(), Duration::from_secs(1), &memory).await;

        drop(others);
        assert!(timeout(Duration::from_secs(60), memory.reserve(1)).await.is_ok());
        let pieces: Vec<_> = gathered.into_body().into_stream().try_collect().await.unwrap();
        assert_eq!(pieces, ["late"]);
    }
}

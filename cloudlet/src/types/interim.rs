//! Replies that come before the final one, such as 103 Early Hints. They are never stored.

use std::pin::pin;

use http::{HeaderMap, StatusCode};
use tokio::sync::mpsc;

/// Beyond this many that wait for the client, the next is dropped.
const MAX_WAITING: usize = 8;

/// A 1xx reply.
#[derive(Debug)]
#[non_exhaustive]
pub struct Interim {
    /// The HTTP status.
    pub status: StatusCode,
    /// The end-to-end headers.
    pub headers: HeaderMap,
}

/// Takes interim replies to one client, until that has its final reply.
#[derive(Clone, Debug)]
pub struct InterimSender(mpsc::Sender<Box<Interim>>);

impl InterimSender {
    /// A sender, and what it sends.
    pub fn channel() -> (Self, mpsc::Receiver<Box<Interim>>) {
        let (sender, receiver) = mpsc::channel(MAX_WAITING);
        (Self(sender), receiver)
    }

    /// Passes a reply on, unless it is 100 or 101, which concern one connection alone.
    pub fn send(&self, status: StatusCode, headers: HeaderMap) {
        if (102..200).contains(&status.as_u16()) {
            _ = self.0.try_send(Box::new(Interim { status, headers }));
        }
    }
}

/// Runs `work`, and has `deliver` take each interim reply that it sends before it ends.
pub async fn relay_interims<W: Future, D: Future<Output = ()>>(
    work: impl FnOnce(InterimSender) -> W,
    deliver: impl Fn(Interim) -> D,
) -> W::Output {
    let (sender, mut interims) = InterimSender::channel();
    let mut work = pin!(work(sender));
    let output = loop {
        tokio::select! {
            biased;
            output = &mut work => break output,
            Some(interim) = interims.recv() => deliver(*interim).await,
        }
    };
    interims.close();
    while let Ok(interim) = interims.try_recv() {
        deliver(*interim).await;
    }
    output
}

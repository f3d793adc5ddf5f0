//! Ends HTTP/2 streams whose client has stalled. hyper has no timeout for them, and the connection
//! stays alive for as long as the client answers pings.

use std::{
    cell::Cell,
    future::poll_fn,
    pin::{Pin, pin},
    task::{Context, Poll},
    time::Duration,
};

use http_body::{Body, Frame};
use tokio::time::{Instant, Sleep, sleep};
use tonic::Status;

use super::{BoxError, CLIENT_TIMEOUT};

tokio::task_local! {
    /// The reply had something to send when it was last asked, so any wait is for the client.
    static AWAITS_CLIENT: Cell<bool>;
}

/// Says whether any wait of the present stream is for its client.
pub(super) fn set_awaits_client(awaits: bool) {
    _ = AWAITS_CLIENT.try_with(|cell| cell.set(awaits));
}

/// Runs each stream, and drops one whose client takes nothing for too long, which resets it.
#[derive(Clone)]
pub(super) struct Streams;

impl<F: Future<Output = ()> + Send + 'static> hyper::rt::Executor<F> for Streams {
    fn execute(&self, stream: F) {
        tokio::spawn(AWAITS_CLIENT.scope(Cell::new(false), async {
            let mut stream = pin!(stream);
            let mut alarm = Alarm::default();
            let watched = |context: &mut Context<'_>| match stream.as_mut().poll(context) {
                Poll::Pending if AWAITS_CLIENT.with(Cell::get) => {
                    let rung = alarm.has_rung();
                    if rung { Poll::Ready(()) } else { alarm.set(CLIENT_TIMEOUT, context) }
                }
                other => {
                    alarm.clear();
                    other
                }
            };
            poll_fn(watched).await
        }));
    }
}

/// A timer that costs nothing until it is first set.
#[derive(Default)]
struct Alarm(Option<Pin<Box<Sleep>>>);

impl Alarm {
    fn set(&mut self, after: Duration, context: &mut Context<'_>) -> Poll<()> {
        let timer = self.0.get_or_insert_with(|| Box::pin(sleep(after)));
        timer.as_mut().reset(Instant::now() + after);
        timer.as_mut().poll(context)
    }

    fn has_rung(&self) -> bool {
        self.0.as_ref().is_some_and(|timer| timer.is_elapsed())
    }

    fn clear(&mut self) {
        self.0 = None;
    }
}

/// The body of a gRPC call, which fails if its client is silent for too long.
pub(crate) struct IdleTimeout<B> {
    body: B,
    limit: Duration,
    alarm: Alarm,
}

impl<B> IdleTimeout<B> {
    pub(crate) fn new(body: B, limit: Duration) -> Self {
        Self { body, limit, alarm: Alarm::default() }
    }
}

impl<B: Body<Error: Into<BoxError>> + Unpin> Body for IdleTimeout<B> {
    type Data = B::Data;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<B::Data>, BoxError>>> {
        let Self { body, limit, alarm } = self.get_mut();
        match Pin::new(body).poll_frame(context) {
            Poll::Pending if !alarm.has_rung() && alarm.set(*limit, context).is_pending() => {
                Poll::Pending
            }
            Poll::Pending => {
                let why = format!("the client has sent nothing for {limit:?}");
                Poll::Ready(Some(Err(Status::deadline_exceeded(why).into())))
            }
            ready => {
                alarm.clear();
                ready.map_err(Into::into)
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }
}

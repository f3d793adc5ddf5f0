//! A client's body on its way to an origin.
//!
//! Its start is kept, so that the request can be sent again. And if the client waits for leave to
//! send it (`Expect: 100-continue`), it is not asked for before the origin gives that.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use futures_util::{TryStreamExt, stream};
use http::StatusCode;
use http_body::{Body, Frame, SizeHint};
use http_body_util::{BodyExt, BodyStream, StreamBody, combinators::BoxBody};
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, OwnedSemaphorePermit, Semaphore, watch},
    time::timeout,
};

use crate::net::{BoxError, ShelvedBody, root_cause};

/// The most that is kept of one body, and of all together.
const MAX_KEPT: usize = 1 << 20;
pub(super) const MAX_KEPT_IN_ALL: usize = 32 << 20;

/// An origin that has not answered `Expect` by then is taken not to know it.
const WAIT_FOR_LEAVE: Duration = Duration::from_secs(1);

/// The body of a request to an origin.
pub(crate) type RequestBody = BoxBody<Bytes, BoxError>;

#[derive(Clone)]
pub(crate) struct Upload {
    state: Arc<Mutex<State>>,
    /// Signals each piece that the origin takes.
    pub(super) progress: Arc<Notify>,
    leave: Option<Leave>,
    is_empty: bool,
}

struct State {
    rest: RequestBody,
    has_ended: bool,
    /// All that has been taken from `rest`, unless it is lost.
    kept: Option<Kept>,
    /// Why the client's body has failed, if it has.
    fault: Option<String>,
    /// Only the latest attempt may read on.
    attempts: u32,
}

#[derive(Default)]
struct Kept {
    bytes: Vec<u8>,
    room: Option<OwnedSemaphorePermit>,
}

/// Whether the origin wants the body, once that is known.
#[derive(Clone)]
pub(super) struct Leave(watch::Sender<Option<bool>>);

impl Upload {
    pub(crate) fn new<B>(body: B) -> Self
    where
        B: Body<Data = Bytes, Error: Into<BoxError>> + Send + Sync + 'static,
    {
        let has_ended = body.is_end_stream();
        let rest = body.map_err(Into::into).boxed();
        let state =
            State { rest, has_ended, kept: Some(Kept::default()), fault: None, attempts: 0 };
        Self {
            state: Arc::new(state.into()),
            progress: Arc::default(),
            leave: None,
            is_empty: has_ended,
        }
    }

    /// A body that is first read when the origin asks for it. Reading is what makes hyper send the
    /// client its `100 Continue`.
    pub(crate) fn on_leave(body: ShelvedBody) -> Self {
        let (leave, mut given) = watch::channel(None);
        let wait = async move {
            _ = timeout(WAIT_FOR_LEAVE, given.wait_for(Option::is_some)).await;
            // To fail at once would break the connection while the refusal is being read.
            given.wait_for(|&is_given| is_given != Some(false)).await?;
            given.has_changed()?;
            Ok::<_, BoxError>(BodyStream::new(body))
        };
        let body = StreamBody::new(stream::once(wait).try_flatten());
        Self { leave: Some(Leave(leave)), ..Self::new(body) }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.is_empty
    }

    /// What was wrong with the client's body. The request has then failed by no fault of the origin's.
    pub(crate) fn fault(&self) -> Option<String> {
        self.state.lock().fault.clone()
    }

    pub(crate) fn awaits_leave(&self) -> bool {
        self.leave.is_some()
    }

    pub(super) fn leave(&self) -> Option<&Leave> {
        self.leave.as_ref()
    }

    /// Whether nothing of it has been lost.
    pub(super) fn can_start_over(&self) -> bool {
        self.state.lock().kept.is_some()
    }

    /// The body from its start, which is kept within `budget`. Any earlier attempt's fails from now.
    pub(super) fn attempt(&self, budget: &Arc<Semaphore>) -> RequestBody {
        let mut state = self.state.lock();
        state.attempts += 1;
        let start = state.kept.as_ref().map(|kept| Bytes::copy_from_slice(&kept.bytes));
        let attempt = Attempt {
            number: if start.is_some() { state.attempts } else { 0 },
            start: start.unwrap_or_default(),
            state: self.state.clone(),
            progress: self.progress.clone(),
            budget: budget.clone(),
        };
        attempt.boxed()
    }
}

impl Leave {
    /// Takes note of an interim or final reply.
    pub(super) fn hear(&self, status: StatusCode) {
        let is_given = match status.as_u16() {
            100 | 200..300 => true,
            300.. => false,
            _ => return,
        };
        self.0.send_modify(|leave| _ = leave.get_or_insert(is_given));
    }
}

impl Kept {
    fn with(mut self, frame: &Frame<Bytes>, budget: &Arc<Semaphore>) -> Option<Self> {
        let data = frame.data_ref().filter(|data| self.bytes.len() + data.len() <= MAX_KEPT)?;
        let mut room = budget.clone().try_acquire_many_owned(data.len() as u32).ok()?;
        self.room.take().into_iter().for_each(|earlier| room.merge(earlier));
        self.bytes.extend_from_slice(data);
        Some(Self { room: Some(room), ..self })
    }
}

struct Attempt {
    number: u32,
    /// What earlier attempts have taken.
    start: Bytes,
    state: Arc<Mutex<State>>,
    progress: Arc<Notify>,
    budget: Arc<Semaphore>,
}

impl Body for Attempt {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        if !self.start.is_empty() {
            return Poll::Ready(Some(Ok(Frame::data(std::mem::take(&mut self.start)))));
        }
        let mut state = self.state.lock();
        if state.attempts != self.number {
            return Poll::Ready(Some(Err("the body has gone to another connection".into())));
        }
        if state.has_ended {
            return Poll::Ready(None);
        }
        let frame = ready!(Pin::new(&mut state.rest).poll_frame(context));
        state.has_ended = frame.is_none() || state.rest.is_end_stream();
        if let Some(frame) = &frame {
            self.progress.notify_one();
            // The node's own errors are no fault of the client's.
            let fault = frame.as_ref().err().filter(|error| !error.is::<cloudlet_core::Error>());
            state.fault = fault.map(|error| root_cause(&**error).to_string());
            state.kept =
                state.kept.take().and_then(|kept| kept.with(frame.as_ref().ok()?, &self.budget));
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        let state = self.state.lock();
        self.start.is_empty() && state.has_ended && state.attempts == self.number
    }

    fn size_hint(&self) -> SizeHint {
        let rest = self.state.lock().rest.size_hint().exact();
        rest.map_or_else(SizeHint::new, |rest| SizeHint::with_exact(rest + self.start.len() as u64))
    }
}

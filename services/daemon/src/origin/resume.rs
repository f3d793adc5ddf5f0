//! Carries a download on from where it has broken off, so that its reader notices nothing.
//!
//! The rest is asked for by a range, and joined on only if a strong validator shows that it is of
//! the same body. The same move takes a download off a crowded connection, puts background work
//! aside outside its hours, and frees the buffers of one that is not being read.

use std::{future::pending, sync::Arc, time::Duration};

use bytes::Bytes;
use cloudlet_core::{Error, Purpose, limits::Shelf};
use cloudlet_http::validators::CONDITIONS;
use futures_util::future::BoxFuture;
use http_body::Frame;
use tokio::time::{Instant, sleep, timeout_at};

use super::{
    errors::broken_body,
    exchange::Exchanges,
    reply::BodyReader,
    request::{OriginRequest, Payload},
    rest::{Leg, Rest, Setback, Version},
};

/// The first attempt follows a break at once. The pauses before the others double, between these.
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// How often in a row the origin may answer, and yet bring nothing new.
const FRUITLESS_REPLIES: u32 = 3;

/// Fewer new bytes than this are no progress.
const PROGRESS: u64 = 1024;

/// How long a download may go without progress, in multiples of the origin's timeout.
const TIMEOUTS_IF_AWAITED: u32 = 2;
const TIMEOUTS_IN_BACKGROUND: u32 = 20;

/// A download with less than this to come is left where it is.
const WORTH_MOVING: u64 = 1 << 20;

pub(super) struct Download {
    rest: Arc<Rest>,
    leg: Option<Leg>,
    /// Has the leg between two reads.
    shelf: Shelf<Leg>,
    /// The next byte for the reader.
    at: u64,
    /// Where it was when it last made progress, and the setbacks since.
    milestone: u64,
    setbacks: Option<Setbacks>,
    moving: Move,
}

/// A download's one move off a crowded connection.
enum Move {
    NotYet,
    /// The old connection is read on until the new one has answered, which it may refuse to do.
    Asking(BoxFuture<'static, Option<Leg>>),
    Over,
}

impl Move {
    /// Returns only while it is being asked for.
    async fn answer(&mut self) -> Option<Leg> {
        let Self::Asking(asked) = self else { return pending().await };
        let leg = asked.await;
        *self = Self::Over;
        leg
    }
}

struct Setbacks {
    /// When something last came.
    since: Instant,
    replies: u32,
    pause: Duration,
}

impl Download {
    pub(super) fn new(
        exchanges: Arc<Exchanges>,
        mut request: OriginRequest<'static>,
        version: Version,
        reader: BodyReader,
        shelf: Shelf<Leg>,
    ) -> Self {
        CONDITIONS.iter().for_each(|name| _ = request.headers.remove(name));
        let request =
            OriginRequest { payload: Payload::Repeatable(None), interims: None, ..request };
        let span = version.span.clone();
        let mut download = Self {
            shelf,
            rest: Rest { exchanges, request, version }.into(),
            at: span.start,
            milestone: span.start,
            leg: Some(Leg { reader, span }),
            setbacks: None,
            moving: Move::NotYet,
        };
        download.put_aside(None);
        download
    }

    pub(super) async fn next(&mut self) -> Result<Option<Frame<Bytes>>, Error> {
        self.leg = self.shelf.take();
        if self.leg.is_none() && self.left() > 0 {
            Box::pin(self.resume(Error::Reclaimed)).await?;
        }
        let frame = self.next_frame().await?;
        self.put_aside(frame.as_ref());
        Ok(frame)
    }

    fn put_aside(&mut self, last: Option<&Frame<Bytes>>) {
        if let Some(leg) = self.leg.take() {
            let bytes = leg.reader.buffers(last).min(self.left());
            self.shelf.put(leg, bytes);
        }
    }

    async fn next_frame(&mut self) -> Result<Option<Frame<Bytes>>, Error> {
        loop {
            if self.is_outside_its_hours() {
                Box::pin(self.wait_for_its_hours()).await?;
            }
            match self.read().await {
                Ok(frame) => return Ok(frame),
                // Only trailers can be missing.
                Err(_) if self.left() == 0 => return Ok(None),
                Err(error) => Box::pin(self.resume(error)).await?,
            }
        }
    }

    fn left(&self) -> u64 {
        self.rest.version.span.end.saturating_sub(self.at)
    }

    /// The next frame that the reader has not had.
    async fn read(&mut self) -> Result<Option<Frame<Bytes>>, Error> {
        loop {
            self.move_if_crowded();
            let wanted = self.at..self.rest.version.span.end;
            // A later reply may bring more than was asked for.
            let has_more = |leg: &&mut Leg| !wanted.is_empty() || leg.span.end <= wanted.end;
            let Some(leg) = self.leg.as_mut().filter(has_more) else { return Ok(None) };
            let frame = tokio::select! {
                biased;
                Some(moved) = self.moving.answer() => {
                    *leg = moved;
                    continue;
                }
                frame = leg.reader.next(true) => frame?,
            };
            let data = match frame.map(Frame::into_data) {
                Some(Ok(data)) => leg.trim(data, &wanted),
                trailers if wanted.is_empty() => return Ok(trailers.and_then(Result::err)),
                _ => {
                    return Err(broken_body(&leg.reader.uri, "it is shorter than its headers say"));
                }
            };
            self.advance(data.len() as u64);
            if !data.is_empty() {
                return Ok(Some(Frame::data(data)));
            }
        }
    }

    /// Takes note of a frame with so many new `bytes`. Without any, it has been skipped.
    fn advance(&mut self, bytes: u64) {
        self.at += bytes;
        if self.at - self.milestone >= PROGRESS {
            self.milestone = self.at;
            self.setbacks = None;
        } else if let Some(setbacks) = &mut self.setbacks {
            setbacks.since = Instant::now();
        }
    }

    fn move_if_crowded(&mut self) {
        if matches!(self.moving, Move::NotYet)
            && self.left() >= WORTH_MOVING
            && self.leg.as_ref().is_some_and(|leg| leg.reader.is_crowded())
        {
            let at = self.at;
            let asked = self.rest.clone().ask(at);
            let honours_range = move |leg: &Leg| leg.span.start == at;
            self.moving =
                Move::Asking(Box::pin(async move { asked.await.ok().filter(honours_range) }));
        }
    }

    fn is_outside_its_hours(&self) -> bool {
        let Rest { exchanges, request, .. } = &*self.rest;
        self.left() >= WORTH_MOVING
            && request.purpose != Purpose::Refresh
            && !request.awaited.get()
            && exchanges.scheduler.hours().closed_until().is_some()
    }

    async fn wait_for_its_hours(&mut self) -> Result<(), Error> {
        let Some(uri) = self.leg.take().map(|leg| leg.reader.uri) else { return Ok(()) };
        let Rest { exchanges, request, .. } = &*self.rest;
        tokio::select! {
            () = exchanges.scheduler.hours().wait() => {}
            () = request.awaited.wait() => {}
        }
        self.resume(broken_body(&uri, "it was put aside until the background hours")).await
    }

    /// Gets a new leg after `error`, or else fails with the last error.
    async fn resume(&mut self, mut error: Error) -> Result<(), Error> {
        self.leg = None;
        if let Move::Asking(_) = self.moving {
            self.moving = Move::Over;
        }
        let Rest { exchanges, request, .. } = &*self.rest;
        let limit = exchanges.timeout_for(request);
        let setbacks = self.setbacks.get_or_insert_with(|| {
            let was_silent = matches!(error, Error::Timeout(_) | Error::CutOff(_));
            let since = Instant::now().checked_sub(limit).filter(|_| was_silent);
            Setbacks {
                since: since.unwrap_or_else(Instant::now),
                replies: 0,
                pause: Duration::ZERO,
            }
        });
        while setbacks.replies < FRUITLESS_REPLIES {
            let timeouts = match request.awaited.get() {
                true => TIMEOUTS_IF_AWAITED,
                false => TIMEOUTS_IN_BACKGROUND,
            };
            let deadline = setbacks.since + limit.saturating_mul(timeouts);
            let pause = setbacks.pause;
            setbacks.pause = (2 * pause).clamp(FIRST_PAUSE, LONGEST_PAUSE);
            let attempt = async {
                sleep(pause).await;
                self.rest.clone().ask(self.at).await
            };
            match timeout_at(deadline, attempt).await {
                Ok(Ok(leg)) => {
                    tracing::debug!(%error, at = self.at, "a download goes on");
                    exchanges.traffic.count_resumption();
                    setbacks.replies += 1;
                    self.leg = Some(leg);
                    return Ok(());
                }
                Ok(Err(Setback::Passing(next))) => error = next,
                Ok(Err(Setback::Final(last))) => return Err(last),
                Err(_) => break,
            }
        }
        Err(error)
    }
}

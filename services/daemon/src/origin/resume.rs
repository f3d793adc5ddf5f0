//! Carries a download on from where it has broken off, so that its reader notices nothing.
//!
//! The rest is asked for by a range, and joined on only if a strong validator shows that it is of
//! the same body. The same move takes a download off a crowded connection, and puts background work
//! aside outside its hours.

use std::{ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use cloudlet_core::{ByteRange, Error, Purpose};
use cloudlet_http::{
    Validators,
    range::{Extent, content_length},
    validators::{self, CONDITIONS},
};
use futures_util::{FutureExt, future::BoxFuture};
use http::{HeaderMap, Method, Response, StatusCode, header, response::Parts};
use http_body::Frame;
use tokio::time::{Instant, sleep, timeout_at};

use super::{
    errors::{broken_body, host},
    exchange::Exchanges,
    reply::BodyReader,
    request::{OriginRequest, Payload},
    upload::Upload,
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

/// What a reply's head says of a body whose rest can be asked for.
pub(super) struct Version {
    /// The validators and the coding.
    headers: HeaderMap,
    /// The bytes of the object that the body has.
    span: Range<u64>,
    length: u64,
}

impl Version {
    pub(super) fn of(request: &OriginRequest, reply: &Parts) -> Option<Self> {
        let Parts { status, headers, .. } = reply;
        let is_plain_get = request.method == Method::GET
            && request.payload.upload().is_none_or(Upload::is_empty)
            && headers.contains_key(header::CONTENT_LENGTH);
        let is_range = request.headers.contains_key(header::RANGE);
        let (span, length) = extent(*status, headers, is_range).filter(|_| is_plain_get)?;
        // Without a `Date`, nothing shows that the second of `Last-Modified` was over.
        let is_strong = Validators::of(headers, std::time::UNIX_EPOCH).are_strong();
        let kept = [header::ETAG, header::LAST_MODIFIED, header::CONTENT_ENCODING];
        let line = |name| Some((headers.get(&name)?.clone(), name)).map(|(it, name)| (name, it));
        is_strong.then(|| Self {
            headers: kept.into_iter().filter_map(line).collect(),
            span,
            length,
        })
    }

    /// Where the body of `reply` starts in the object, if that is this version.
    fn place(&self, reply: &Response<BodyReader>) -> Option<Range<u64>> {
        let headers = reply.headers();
        let coding = header::CONTENT_ENCODING;
        let (span, length) = extent(reply.status(), headers, true)?;
        let is_same = validators::are_same(&self.headers, headers)
            && self.headers.get(&coding) == headers.get(&coding)
            && self.length == length;
        is_same.then_some(span)
    }
}

/// The bytes that a reply brings, and the length of its object.
fn extent(status: StatusCode, headers: &HeaderMap, is_range: bool) -> Option<(Range<u64>, u64)> {
    match Extent::of(status, headers, is_range) {
        Extent::Whole if status == StatusCode::OK => content_length(headers).map(|it| (0..it, it)),
        Extent::Part(span, length) => Some((span, length)),
        _ => None,
    }
}

/// Asks for the rest of one version.
struct Rest {
    exchanges: Arc<Exchanges>,
    request: OriginRequest<'static>,
    version: Version,
}

/// One reply that brings some of a download.
struct Leg {
    reader: BodyReader,
    /// The bytes of the object that it has yet to bring.
    span: Range<u64>,
}

/// Why an attempt has not brought the rest.
enum Setback {
    /// The origin was not reached, or is busy.
    Passing(Error),
    Final(Error),
}

impl Rest {
    async fn ask(self: Arc<Self>, from: u64) -> Result<Leg, Setback> {
        let Version { headers, span, .. } = &self.version;
        let mut request = self.request.clone();
        let range = ByteRange::Between(from, span.end - 1).to_string().try_into();
        let validator = headers.get(header::ETAG).or(headers.get(header::LAST_MODIFIED));
        request.headers.extend(range.map(|range| (header::RANGE, range)));
        request.headers.extend(validator.map(|it| (header::IF_RANGE, it.clone())));

        let reply = self.exchanges.send(&request).await.map_err(Setback::Passing)?;
        let status = reply.status();
        let refusal = || {
            let origin = host(&reply.body().uri);
            Error::Origin(
                format!("the origin {origin} broke off, and then answered {status}").into(),
            )
        };
        match (self.version.place(&reply), status.as_u16()) {
            // An origin that ignores ranges starts over, and what has been had is skipped.
            (Some(span), _) if span.contains(&from) => Ok(Leg { reader: reply.into_body(), span }),
            (None, 200 | 206 | 412 | 416) => Err(Setback::Final(Error::Changed)),
            (_, 408 | 429 | 500..) => Err(Setback::Passing(refusal())),
            _ => Err(Setback::Final(refusal())),
        }
    }
}

pub(super) struct Download {
    rest: Arc<Rest>,
    leg: Option<Leg>,
    /// The next byte for the reader.
    at: u64,
    /// Where it was when it last made progress, and the setbacks since.
    milestone: u64,
    setbacks: Option<Setbacks>,
    /// The request for the rest on another connection. A download moves only once.
    moving: Option<BoxFuture<'static, Result<Leg, Setback>>>,
    has_moved: bool,
}

struct Setbacks {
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
    ) -> Self {
        CONDITIONS.iter().for_each(|name| _ = request.headers.remove(name));
        let request =
            OriginRequest { payload: Payload::Repeatable(None), interims: None, ..request };
        let span = version.span.clone();
        Self {
            rest: Rest { exchanges, request, version }.into(),
            at: span.start,
            milestone: span.start,
            leg: Some(Leg { reader, span }),
            setbacks: None,
            moving: None,
            has_moved: false,
        }
    }

    pub(super) async fn next(&mut self) -> Result<Option<Frame<Bytes>>, Error> {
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
            let is_whole = self.left() == 0;
            let Some(leg) = &mut self.leg else { return Ok(None) };
            let frame = tokio::select! {
                biased;
                Some(moved) = async { Some(self.moving.as_mut()?.await) } => {
                    self.moving = None;
                    self.leg = moved.ok().or(self.leg.take());
                    continue;
                }
                frame = leg.reader.next(true) => frame?,
            };
            let mut data = match frame.map(Frame::into_data) {
                Some(Ok(data)) => data,
                other if is_whole => return Ok(other.and_then(Result::err)),
                _ => {
                    return Err(broken_body(&leg.reader.uri, "it is shorter than its headers say"));
                }
            };
            let had = self.at.saturating_sub(leg.span.start).min(data.len() as u64);
            leg.span.start += data.len() as u64;
            let mut data = data.split_off(had as usize);
            // A later reply may bring more than was asked for. Of the first, the cache must know that.
            if leg.span.end > self.rest.version.span.end && data.len() as u64 >= self.left() {
                data.truncate(self.left() as usize);
                self.leg = None;
            }
            if !data.is_empty() {
                self.advance(data.len() as u64);
                return Ok(Some(Frame::data(data)));
            }
        }
    }

    fn advance(&mut self, bytes: u64) {
        self.at += bytes;
        if self.at - self.milestone >= PROGRESS {
            self.milestone = self.at;
            self.setbacks = None;
        }
    }

    /// The old connection is read on until the new one has answered, which it may refuse to do.
    fn move_if_crowded(&mut self) {
        if !self.has_moved
            && self.left() >= WORTH_MOVING
            && self.leg.as_ref().is_some_and(|leg| leg.reader.is_crowded())
        {
            self.has_moved = true;
            let at = self.at;
            let asked = self.rest.clone().ask(at);
            self.moving = Some(Box::pin(asked.map(move |leg| match leg {
                Ok(leg) if leg.span.start < at => Err(Setback::Final(Error::Changed)),
                leg => leg,
            })));
        }
    }

    fn is_outside_its_hours(&self) -> bool {
        let Rest { exchanges, request, .. } = &*self.rest;
        self.left() >= WORTH_MOVING
            && request.purpose != Purpose::Refresh
            && !request.awaited.get()
            && exchanges.scheduler.hours().awaited().is_some()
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
        self.moving = None;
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

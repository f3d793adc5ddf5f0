//! Decides when a fill takes more of its body, and when it gives the body up.
//!
//! A fill stays a little ahead of its foremost reader. While it does not poll the body, flow
//! control stops the sender.

use std::{ops::Range, time::Duration};

use bytes::Bytes;
use cloudlet_http::MAX_LENGTH;
use futures_util::TryStreamExt;
use tokio::time::{Instant, timeout, timeout_at};

use super::{Admission, Demand, Fill, Fills, Role, buffer::WindowMemory, window::Window};
use crate::{
    ByteStream, Error, Key, Source,
    consistency::Head,
    limits::{FetchPlace, Loss},
    upstream::Sender,
};

/// How far a fill runs ahead: as far as it has come, within these bounds.
const MIN_LEAD: u64 = 64 * 1024;
const MAX_LEAD: u64 = 512 * 1024;

/// So much is worth having for the store, though nobody reads it, if it comes within `GRACE`.
const SMALL_REST: u64 = 256 * 1024;
const GRACE: Duration = Duration::from_secs(5);

/// For how long all readers may pause, if a range can fetch the rest later and if it cannot.
const SHORT_PAUSE: Duration = Duration::from_secs(30);
const LONG_PAUSE: Duration = Duration::from_secs(5 * 60);

/// A body without a length may be a feed that never ends. Unless a client reads it, it is given up
/// once it has outlasted its own lifetime, and after this long at the latest.
const LONGEST_FEED: Duration = Duration::from_secs(60 * 60);

/// Why a body has ended early.
pub(super) enum Stop {
    /// Its readers have left, or have paused for too long, or its room is needed.
    Abandoned,
    Failed(Error),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl From<Stop> for Error {
    fn from(stop: Stop) -> Self {
        match stop {
            // As after a peer's failure, a reader that comes back fetches the rest.
            Stop::Abandoned => Self::Peer("nobody was reading the body".into()),
            Stop::Failed(error) => error,
        }
    }
}

pub(super) struct Pace<'a> {
    window: &'a Window,
    pub(super) memory: WindowMemory<'a>,
    admission: &'a Admission,
    key: &'a Key,
    span: Range<u64>,
    max_lead: u64,
    longest_pause: Duration,
    /// The body is finished for the store if its clients abandon it.
    finishes: bool,
    /// From when a body without a length goes on only for clients.
    feed_limit: Option<Instant>,
    /// When the last reader left, and where the body was by then.
    deserted: Option<(Instant, u64)>,
    /// For how long it has waited for readers, in all.
    pub(super) paused: Duration,
}

impl<'a> Pace<'a> {
    pub(super) fn new(
        fills: &'a Fills,
        fill: &'a Fill,
        place: &'a FetchPlace,
        head: &Head,
        span: &Range<u64>,
        (source, sender): (Source, Sender),
    ) -> Self {
        // The buffers between two nodes are a lead of their own, and all of it crosses the link.
        let is_relayed =
            fill.role != Role::Client || (sender == Sender::Cache && source == Source::Origin);
        // Such an origin would send all that has come once more, for the sake of the next range.
        let ignores_range = fill.range.zip(head.length).is_some_and(|(range, length)| {
            *span == (0..length) && range.within(length).is_some_and(|asked| asked != *span)
        });
        let can_resume = head.is_resumable() && !ignores_range && !fill.request.may_be_signed();
        let is_worth_finishing = fill.request.rules.finish_downloads || ignores_range;
        let loss = if can_resume { Loss::Resumes } else { Loss::Fails };
        // What has a validator is a file, however short its lifetime.
        let useful_for = match head.has_validator() {
            true => LONGEST_FEED,
            false => head.lifetime(&fill.request.rules).clamp(GRACE, LONGEST_FEED),
        };
        Self {
            window: &fill.window,
            memory: WindowMemory::new(&fills.memory, place, span, loss),
            admission: &fills.admission,
            key: &fill.request.key,
            feed_limit: head.length.is_none().then(|| Instant::now() + useful_for),
            span: span.clone(),
            max_lead: if is_relayed { MIN_LEAD } else { MAX_LEAD },
            longest_pause: if can_resume { SHORT_PAUSE } else { LONG_PAUSE },
            // A body without a length may have no end.
            finishes: is_worth_finishing && head.length.is_some(),
            deserted: None,
            paused: Duration::ZERO,
        }
    }

    /// The chunk of `body` that starts `at`, once it is wanted. Unless the body `is_kept` by the
    /// store, only readers can want it.
    pub(super) async fn next(
        &mut self,
        body: &mut ByteStream,
        at: u64,
        is_kept: bool,
    ) -> Result<Option<Bytes>, Stop> {
        if at == self.span.end {
            return Ok(body.try_next().await?);
        }
        if self.feed_limit.is_some_and(|limit| Instant::now() >= limit)
            && self.window.close_unless(Demand::has_client)
        {
            return Err(Stop::Abandoned);
        }
        self.wait_for_demand(at, is_kept).await?;
        tokio::select! {
            biased;
            () = self.abandoned(at, is_kept) => Err(Stop::Abandoned),
            chunk = body.try_next() => Ok(chunk?),
        }
    }

    /// Waits until the readers are done with the window's sealed slice, which no store has.
    pub(super) async fn wait_for_readers(&mut self) -> Result<(), Stop> {
        if !self.window.is_sealed_in_use() {
            return Ok(());
        }
        let done = timeout(self.longest_pause, self.window.wait_for_readers());
        self.memory.unless_reclaimed(done).await.and_then(Result::ok).ok_or(Stop::Abandoned)
    }

    /// Waits for as long as all readers are too far behind.
    async fn wait_for_demand(&mut self, at: u64, is_kept: bool) -> Result<(), Stop> {
        let lead = (at - self.span.start).clamp(MIN_LEAD, self.max_lead);
        let has_small_rest = self.span.end - at <= SMALL_REST;
        let is_wanted = |demand: &Demand| {
            !demand.has_readers()
                || demand.has_reader_within(lead)
                || (is_kept && (demand.is_for_store || has_small_rest))
        };
        if self.window.with_demand(|demand| is_wanted(demand)) {
            return Ok(());
        }
        let since = Instant::now();
        let resumed = timeout(self.longest_pause, self.window.until(is_wanted));
        let resumed = self.memory.unless_reclaimed(resumed).await;
        self.paused += since.elapsed();
        let resumed = resumed.ok_or(Stop::Abandoned)?;
        if resumed.is_ok() || (is_kept && self.goes_on_for_store()) {
            return Ok(());
        }
        if self.window.close_unless(is_wanted) { Err(Stop::Abandoned) } else { Ok(()) }
    }

    /// Returns once all readers have left, and the rest is not worth having.
    async fn abandoned(&mut self, at: u64, is_kept: bool) {
        loop {
            if self.window.with_demand(|demand| demand.has_readers()) {
                self.deserted = None;
            }
            self.window.deserted().await;
            if is_kept && self.goes_on_for_store() {
                self.admission.crowds_out(self.key).await;
                if self.window.close_unless(Demand::has_readers) {
                    return;
                }
                continue;
            }
            let (since, left_at) = *self.deserted.get_or_insert((Instant::now(), at));
            // Without a length, the end may be near until that much more has come.
            let rest = if self.span.end == MAX_LENGTH { at - left_at } else { self.span.end - at };
            if is_kept && rest <= SMALL_REST {
                _ = timeout_at(since + GRACE, self.window.until(|it| it.has_readers())).await;
            }
            if self.window.close_unless(|it| it.has_readers() || (is_kept && it.is_for_store)) {
                return;
            }
        }
    }

    /// Whether the body goes on without its readers. One that no client has asked for does not
    /// count as a download, so that to interrupt a warm-up is to stop it.
    fn goes_on_for_store(&self) -> bool {
        self.window.with_demand(|demand| {
            demand.is_for_store |= self.finishes && demand.has_had_client();
            demand.is_for_store
        })
    }
}

//! Answers the kernel's reads, and turns down those that nobody has asked it for.
//!
//! QEMU advises huge pages for a guest's memory, so the kernel reads 2 MiB or more around every page
//! that the guest touches, whatever its limit for read-ahead is. If that read fails, the kernel asks
//! again for the one page that it needs, and no program sees the failure.

use std::{collections::HashSet, ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use cloudlet_core::vm_state::{Recorder, WorkingSet};
use cloudlet_sdk::states::{StateError, StateErrorKind, StateReader};
use fuser::{Errno, ReplyData};
use parking_lot::Mutex;
use tokio::{
    runtime::Handle,
    time::{Instant, timeout},
};

use super::read_ahead::{Piece, ReadAhead};
use crate::output::note;

/// The kernel fills its cache for an ordinary `read` with at most so much at a time.
const LONGEST_ORDINARY: u64 = 128 * 1024;

/// After so much in a row, a mapping is being copied, and its next huge page is needed whole.
const COPYING: u64 = 1 << 20;

/// Turned-down reads are remembered by the blocks that they touch.
const BLOCK: u64 = 1 << 20;

/// The kernel repeats a failed read for its cache, up to so often and within this time.
const MAX_REPEATS: u8 = 2;
const REPEAT_WITHIN: Duration = Duration::from_secs(1);

/// A repeat gets only this long, or the timeouts would add up.
const MOMENT: Duration = Duration::from_millis(100);

const REPORT_EVERY: Duration = Duration::from_secs(1);

/// Whom a read is for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Destination {
    /// A program that would see its failure.
    Program,
    PageCache,
}

pub(super) struct Reads {
    pub(super) reader: StateReader,
    timeout: Duration,
    runtime: Handle,
    history: Mutex<History>,
}

struct History {
    ahead: ReadAhead,
    recorder: Option<Recorder>,
    /// By file. A kernel whose cache has larger pages asks again for more than 4 KiB, and must get it.
    turned_down: Vec<HashSet<u64>>,
    timeouts: Vec<Timeout>,
    reported_at: Option<Instant>,
}

/// A read that has just timed out.
struct Timeout {
    file: usize,
    range: Range<u64>,
    at: Instant,
    repeats: u8,
}

impl Reads {
    pub(super) fn new(reader: StateReader, recorder: Option<Recorder>, timeout: Duration) -> Self {
        let runtime = Handle::current();
        let history = History {
            ahead: ReadAhead::new(reader.clone(), runtime.clone()),
            recorder,
            turned_down: vec![Default::default(); reader.state().files.len()],
            timeouts: Vec::new(),
            reported_at: None,
        };
        Self { reader, timeout, runtime, history: history.into() }
    }

    /// What has been read, if that is being recorded.
    pub(super) fn working_set(&self) -> Option<WorkingSet> {
        Some(self.history.lock().recorder.as_ref()?.working_set().clone())
    }

    /// Takes note that the kernel has dropped what it had cached of a file.
    pub(super) fn forget(&self, file: usize) {
        self.history.lock().turned_down[file].clear();
    }

    /// Sends `reply` now or later. `range` must be within the file.
    pub(super) fn answer(
        self: &Arc<Self>,
        file: usize,
        range: Range<u64>,
        destination: Destination,
        reply: ReplyData,
    ) {
        let mut history = self.history.lock();
        if destination == Destination::PageCache && self.turns_down(&mut history, file, &range) {
            return reply.error(Errno::EAGAIN);
        }
        history.recorder.iter_mut().for_each(|recorder| recorder.note(file, range.clone()));
        let pieces = history.ahead.note(file, range.clone());
        history.timeouts.retain(|it| it.at.elapsed() < REPEAT_WITHIN);
        let repeats = match destination {
            Destination::PageCache => history.repeats_of_timeout(file, &range),
            Destination::Program => 0,
        };
        drop(history);
        let at_hand = pieces.first().and_then(|piece| piece.peek(&range));
        if let Some(bytes) = at_hand.filter(|bytes| bytes.len() as u64 == range.end - range.start) {
            return reply.data(&bytes);
        }
        let this = self.clone();
        self.runtime.spawn(async move {
            match this.read_in_time(file, range.clone(), pieces, repeats).await {
                Ok(bytes) => reply.data(&bytes),
                Err(cause) => {
                    this.report(file, range.start, &cause);
                    reply.error(Errno::EIO);
                }
            }
        });
    }

    async fn read_in_time(
        &self,
        file: usize,
        range: Range<u64>,
        pieces: Vec<Piece>,
        repeats: u8,
    ) -> Result<Bytes, String> {
        // The reader has the timeout too, and with a head start gets to name the cause.
        let limit = if repeats > 0 { MOMENT } else { self.timeout.saturating_add(MOMENT) };
        let cause = match timeout(limit, self.read(file, range.clone(), pieces)).await {
            Ok(Err(error)) if error.kind() == StateErrorKind::Unavailable => error.to_string(),
            Ok(done) => return done.map_err(|error| error.to_string()),
            Err(_) => format!("gave up after {:?}", self.timeout),
        };
        self.history.lock().timeouts.push(Timeout { file, range, at: Instant::now(), repeats });
        Err(cause)
    }

    fn turns_down(&self, history: &mut History, file: usize, range: &Range<u64>) -> bool {
        if range.end - range.start <= LONGEST_ORDINARY
            || history.ahead.scanned_before(file, range.start) >= COPYING
        {
            return false;
        }
        let arrival = self.reader.arrival();
        // It is then quicker to read too much than to be asked for each page.
        let is_cheap = arrival.is_complete() && !arrival.is_learning && history.recorder.is_none();
        let blocks = range.start / BLOCK..range.end.div_ceil(BLOCK);
        let turned_down = &mut history.turned_down[file];
        let is_first = !blocks.clone().any(|block| turned_down.contains(&block));
        if is_first && !is_cheap {
            turned_down.extend(blocks);
        }
        is_first && !is_cheap
    }

    /// Takes what it can from the `pieces` that were asked for ahead, and reads the rest.
    async fn read(
        &self,
        file: usize,
        range: Range<u64>,
        pieces: Vec<Piece>,
    ) -> Result<Bytes, StateError> {
        let mut parts = Vec::new();
        let mut at = range.start;
        for piece in pieces {
            let Some(bytes) = piece.wait(&range).await else { break };
            at += bytes.len() as u64;
            parts.push(bytes);
        }
        if at < range.end {
            parts.push(self.reader.read(file, at, (range.end - at) as usize).await?);
        }
        Ok(if parts.len() == 1 { parts.swap_remove(0) } else { parts.concat().into() })
    }

    fn report(&self, file: usize, offset: u64, cause: &str) {
        let reported_at = &mut self.history.lock().reported_at;
        if reported_at.is_none_or(|at| at.elapsed() >= REPORT_EVERY) {
            *reported_at = Some(Instant::now());
            let name = &self.reader.state().files[file].name;
            note(format_args!("error: cannot read {name:?} at byte {offset}: {cause}"));
        }
    }
}

impl History {
    /// Which of the kernel's repeats of a read that has timed out this is. 0 if it is none.
    fn repeats_of_timeout(&self, file: usize, range: &Range<u64>) -> u8 {
        let same =
            self.timeouts.iter().filter(|it| it.file == file && it.range.contains(&range.start));
        same.map(|it| it.repeats + 1).max().filter(|&repeats| repeats <= MAX_REPEATS).unwrap_or(0)
    }
}

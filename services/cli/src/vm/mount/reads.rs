//! Answers the kernel's reads, and turns down those that nobody has asked it for.
//!
//! QEMU advises huge pages for a guest's memory, so the kernel reads 2 MiB or more around every page
//! that the guest touches, whatever its limit for read-ahead is. If that read fails, the kernel asks
//! again for the one page that it needs, and no program sees the failure.

use std::{collections::HashSet, ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use cloudlet_core::vm_state::{Recorder, WorkingSet};
use cloudlet_sdk::states::StateReader;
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
    reported_at: Option<Instant>,
}

impl Reads {
    pub(super) fn new(reader: StateReader, recorder: Option<Recorder>, timeout: Duration) -> Self {
        let runtime = Handle::current();
        let history = History {
            ahead: ReadAhead::new(reader.clone(), runtime.clone()),
            recorder,
            turned_down: vec![Default::default(); reader.state().files.len()],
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
        drop(history);
        if let [piece] = &pieces[..]
            && range.end <= piece.range.end
            && let Some(Some(bytes)) = piece.bytes.peek()
        {
            return reply.data(&part_of(piece, bytes, &range));
        }
        let this = self.clone();
        self.runtime.spawn(async move {
            match this.read(file, range.clone(), pieces).await {
                Ok(bytes) => reply.data(&bytes),
                Err(cause) => {
                    this.report(file, range.start, &cause);
                    reply.error(Errno::EIO);
                }
            }
        });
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
    ) -> Result<Bytes, String> {
        let has_pieces = !pieces.is_empty();
        let read = async {
            let mut parts = Vec::new();
            let mut at = range.start;
            for piece in pieces {
                let Some(bytes) = piece.bytes.clone().await else { break };
                parts.push(part_of(&piece, &bytes, &range));
                at = piece.range.end.min(range.end);
            }
            if at < range.end {
                let rest = self.reader.read(file, at, (range.end - at) as usize).await;
                parts.push(rest.map_err(|error| error.to_string())?);
            }
            Ok(if parts.len() == 1 { parts.swap_remove(0) } else { parts.concat().into() })
        };
        if !has_pieces {
            return read.await;
        }
        // Each of the two steps has that limit, and they must not add up.
        timeout(self.timeout, read)
            .await
            .map_err(|_| format!("gave up after {:?}", self.timeout))?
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

/// What a piece with these `bytes` has of `range`.
fn part_of(piece: &Piece, bytes: &Bytes, range: &Range<u64>) -> Bytes {
    let within = |offset: u64| {
        (offset.clamp(piece.range.start, piece.range.end) - piece.range.start) as usize
    };
    bytes.slice(within(range.start)..within(range.end))
}

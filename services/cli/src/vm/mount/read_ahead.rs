//! Notices files that are read in order, and asks the node for what comes next.

use std::{collections::VecDeque, ops::Range, time::Duration};

use bytes::Bytes;
use cloudlet_sdk::states::StateReader;
use futures_util::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use tokio::{runtime::Handle, time::sleep};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

/// Reads in a row count as a scan from this length on. Guests often touch a few pages in a row.
const SCAN: u64 = 64 * 1024;

/// The node is asked for as much again as has been scanned, in pieces, and within these bounds.
const MAX_PIECE: u64 = 1 << 20;
const MAX_AHEAD: u64 = 4 << 20;

/// With the above, this bounds the memory at about 48 MiB.
const MAX_SCANS: usize = 8;

/// A piece that a reader has waited for so long is asked for again, as an urgent read. The node joins
/// the two on the link.
const URGENT_AFTER: Duration = Duration::from_millis(100);

/// Bytes that have been asked for ahead.
#[derive(Clone)]
pub(super) struct Piece {
    range: Range<u64>,
    /// `None` if they could not be had.
    bytes: Shared<BoxFuture<'static, Option<Bytes>>>,
    is_awaited: CancellationToken,
}

impl Piece {
    /// What it has of `range`, if it has come.
    pub(super) fn peek(&self, range: &Range<u64>) -> Option<Bytes> {
        let Range { start, end } = self.range;
        let within = |offset: u64| (offset.clamp(start, end) - start) as usize;
        Some(self.bytes.peek()?.as_ref()?.slice(within(range.start)..within(range.end)))
    }

    /// The same once it has come, which is urgent from now on.
    pub(super) async fn wait(&self, range: &Range<u64>) -> Option<Bytes> {
        self.is_awaited.cancel();
        self.bytes.clone().await;
        self.peek(range)
    }
}

pub(super) struct ReadAhead {
    reader: StateReader,
    runtime: Handle,
    /// The one that was last read is last.
    scans: Vec<Scan>,
}

/// Reads in a row.
struct Scan {
    file: usize,
    read: Range<u64>,
    /// In a row. The first has some of the last read, or starts where that ends.
    pieces: VecDeque<Piece>,
}

impl ReadAhead {
    pub(super) fn new(reader: StateReader, runtime: Handle) -> Self {
        Self { reader, runtime, scans: Vec::new() }
    }

    /// How much has been read in a row before a read at `offset`.
    pub(super) fn scanned_before(&self, file: usize, offset: u64) -> u64 {
        let scan = self.scans.iter().find(|scan| scan.goes_on_at(file, offset));
        scan.map_or(0, Scan::len)
    }

    /// Takes note of a read. Returns the pieces, in a row, that have its start and perhaps more.
    pub(super) fn note(&mut self, file: usize, range: Range<u64>) -> Vec<Piece> {
        let Some(at) = self.scans.iter().position(|scan| scan.goes_on_at(file, range.start)) else {
            if self.scans.len() == MAX_SCANS {
                // Scattered reads push each other out, and not a scan that is under way.
                let short = self.scans.iter().position(|scan| scan.pieces.is_empty());
                self.scans.remove(short.unwrap_or(0));
            }
            self.scans.push(Scan { file, read: range, pieces: VecDeque::new() });
            return Vec::new();
        };
        let mut scan = self.scans.remove(at);
        scan.pieces.retain(|piece| piece.range.end > range.start);
        let found =
            scan.pieces.iter().take_while(|piece| piece.range.start < range.end).cloned().collect();
        scan.read.end = range.end;
        self.top_up(&mut scan);
        self.scans.push(scan);
        found
    }

    fn top_up(&self, scan: &mut Scan) {
        let size = self.reader.state().files[scan.file].size;
        let ahead = if scan.len() < SCAN { 0 } else { scan.len().min(MAX_AHEAD) };
        let mut start = scan.asked_to();
        while start < size.min(scan.read.end + ahead) {
            let end = size.min(start + ahead.min(MAX_PIECE));
            scan.pieces.push_back(self.ask(scan.file, start..end));
            start = end;
        }
    }

    fn ask(&self, file: usize, range: Range<u64>) -> Piece {
        let reader = self.reader.clone();
        let Range { start, end } = range;
        let len = (end - start) as usize;
        let is_awaited = CancellationToken::new();
        let awaited = is_awaited.clone().cancelled_owned();
        let read = async move {
            let urgently = async {
                awaited.await;
                sleep(URGENT_AFTER).await;
                reader.read(file, start, len).await
            };
            tokio::select! {
                bytes = reader.read_ahead(file, start, len) => bytes.ok(),
                bytes = urgently => bytes.ok(),
            }
        };
        let task = AbortOnDropHandle::new(self.runtime.spawn(read));
        Piece { range, bytes: task.map(|done| done.ok().flatten()).boxed().shared(), is_awaited }
    }
}

impl Scan {
    fn len(&self) -> u64 {
        self.read.end - self.read.start
    }

    fn asked_to(&self) -> u64 {
        self.pieces.back().map_or(0, |last| last.range.end).max(self.read.end)
    }

    /// A scan may skip some of what has been asked for, as it does for pages that the kernel has.
    fn goes_on_at(&self, file: usize, offset: u64) -> bool {
        self.file == file && (self.read.end..=self.asked_to()).contains(&offset)
    }
}

//! Finds the pages in a QEMU migration stream.
//!
//! RAM is sent as records: 8 bytes of address and flags, the name of the RAM block unless it is
//! that of the last record, and then a page or one fill byte. What lies around the records differs
//! by version and device, so it is not interpreted. The scanner picks up wherever two records
//! follow each other, and all else is cut by content. A false match costs nothing but dedup.

use super::{
    PAGE,
    cut::{Piece, by_content},
};

const ZERO: u64 = 0x02;
const FULL: u64 = 0x08;
const END_OF_SECTION: u64 = 0x10;
const SAME_BLOCK: u64 = 0x20;
const FLUSH: u64 = 0x200;

/// The longest record, and the header of the next.
const LOOKAHEAD: usize = 8 + 256 + PAGE + 8;

/// Whether a file starts as QEMU's streams do, or the files that libvirt wraps them in.
pub(in crate::vm_state) fn is_stream(start: &[u8]) -> bool {
    start.starts_with(b"QEVM") || start.starts_with(b"LibvirtQemudSave")
}

#[derive(Default)]
pub(super) struct Scanner {
    /// The last thing that was cut off is a record.
    in_records: bool,
}

struct RamRecord {
    header: u64,
    /// Where the page or the fill byte starts, and where it ends.
    body: usize,
    end: usize,
}

impl Scanner {
    pub(super) fn cut<'a>(
        &mut self,
        data: &'a [u8],
        is_last: bool,
        out: &mut Vec<Piece<'a>>,
    ) -> usize {
        let limit = if is_last { data.len() } else { data.len().saturating_sub(LOOKAHEAD) };
        let mut other = 0;
        let mut at = 0;
        while at < limit {
            let rest = &data[at..];
            let found = record(rest).filter(|r| self.in_records || can_follow(&rest[r.end..]));
            self.in_records = found.is_some();
            let Some(RamRecord { header, body, end }) = found else {
                at += 1;
                continue;
            };
            // A record that names its block is rare, and goes with what is around it.
            let (start, piece) = match (header & SAME_BLOCK != 0, header & FULL != 0) {
                (true, is_full) => (0, Some(Piece::Ram(header, is_full.then(|| &rest[body..end])))),
                (false, true) => (body, Some(Piece::Chunk(&rest[body..end]))),
                (false, false) => (end, None),
            };
            if other < at + start {
                by_content(&data[other..at + start], true, out);
            }
            out.extend(piece);
            at += end;
            other = at;
        }
        other + by_content(&data[other..at], is_last, out)
    }
}

/// The header at the start of `bytes`, if its address is a likely one, and its flags.
fn header(bytes: &[u8]) -> Option<(u64, u64)> {
    let header = u64::from_be_bytes(*bytes.first_chunk()?);
    (header >> 48 == 0).then_some((header, header % PAGE as u64))
}

fn record(bytes: &[u8]) -> Option<RamRecord> {
    let (header, flags) = header(bytes)?;
    let length = match flags & !SAME_BLOCK {
        ZERO => 1,
        FULL => PAGE,
        _ => return None,
    };
    let mut body = 8;
    if flags & SAME_BLOCK == 0 {
        body += 1 + usize::from(*bytes.get(8)?);
        bytes
            .get(9..body)
            .filter(|name| !name.is_empty() && name.iter().all(u8::is_ascii_graphic))?;
    }
    let content = bytes.get(body..body + length)?;
    (length == PAGE || content == [0]).then_some(RamRecord { header, body, end: body + length })
}

fn can_follow(bytes: &[u8]) -> bool {
    header(bytes).is_some_and(|(header, flags)| {
        matches!(flags & !SAME_BLOCK, ZERO | FULL) || matches!(header, END_OF_SECTION | FLUSH)
    })
}

//! Cuts a file into pieces. Whatever the file, the pieces add up to exactly its bytes.

use std::str::FromStr;

use fastcdc::v2020::FastCDC;

use super::{PAGE, qemu};
use crate::ParseError;

const MIN_CHUNK: usize = 4 * 1024;
const MEAN_CHUNK: usize = 16 * 1024;
pub(super) const MAX_CHUNK: usize = 64 * 1024;

pub(super) static ZEROS: [u8; MAX_CHUNK] = [0; MAX_CHUNK];

/// How a file is cut into chunks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cutting {
    /// As the file's start and length suggest.
    #[default]
    Auto,
    /// Into pages of 4 KiB, for flat memory and disks.
    Pages,
    /// At boundaries that its content defines, with FastCDC.
    Content,
}

impl FromStr for Cutting {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        match text.to_ascii_lowercase().as_str() {
            "auto" => Ok(Self::Auto),
            "pages" => Ok(Self::Pages),
            "content" => Ok(Self::Content),
            _ => Err(ParseError("expected auto, pages or content")),
        }
    }
}

pub(super) enum Piece<'a> {
    Chunk(&'a [u8]),
    Zeros(u64),
    /// In a QEMU stream: a record's header, and its page unless that is zero.
    Ram(u64, Option<&'a [u8]>),
}

impl<'a> Piece<'a> {
    /// How many bytes of the file it stands for.
    pub(super) fn size(&self) -> u64 {
        match *self {
            Self::Chunk(bytes) => bytes.len() as u64,
            Self::Zeros(count) => count,
            Self::Ram(_, page) => 8 + page.map_or(1, <[u8]>::len) as u64,
        }
    }

    fn of(bytes: &'a [u8]) -> Self {
        if *bytes == ZEROS[..bytes.len()] {
            Self::Zeros(bytes.len() as u64)
        } else {
            Self::Chunk(bytes)
        }
    }
}

pub(super) enum Cutter {
    Pages,
    Content,
    Qemu(qemu::Scanner),
}

impl Cutter {
    /// `start` is the file's first page, or all of it.
    pub(super) fn choose(cutting: Cutting, start: &[u8], size: Option<u64>) -> Self {
        let has = |at: usize, mark: &[u8]| start.get(at..).is_some_and(|s| s.starts_with(mark));
        let is_multiple = |of: u64| size.is_some_and(|size| size.is_multiple_of(of));
        let is_archive = has(257, b"ustar") || has(0, b"\x1f\x8b\x08") || has(0, b"PK\x03\x04");
        // A qcow2 image keeps the disk's blocks aligned, but may end in the middle of a table.
        let is_disk = has(0, b"QFI\xfb") || (has(510, b"\x55\xaa") && is_multiple(512));
        match cutting {
            Cutting::Pages => Self::Pages,
            Cutting::Auto if qemu::is_stream(start) => Self::Qemu(qemu::Scanner::default()),
            Cutting::Auto if is_disk || (is_multiple(PAGE as u64) && !is_archive) => Self::Pages,
            Cutting::Auto | Cutting::Content => Self::Content,
        }
    }

    /// Cuts what it can off the front of `data`, all of it if that `is_last`, and says how much.
    /// The pieces do not depend on how the file was split over calls.
    pub(super) fn cut<'a>(
        &mut self,
        data: &'a [u8],
        is_last: bool,
        out: &mut Vec<Piece<'a>>,
    ) -> usize {
        match self {
            Self::Content => by_content(data, is_last, out),
            Self::Qemu(scanner) => scanner.cut(data, is_last, out),
            Self::Pages => {
                let end = if is_last { data.len() } else { data.len() - data.len() % PAGE };
                out.extend(data[..end].chunks(PAGE).map(Piece::of));
                end
            }
        }
    }
}

pub(super) fn by_content<'a>(data: &'a [u8], is_last: bool, out: &mut Vec<Piece<'a>>) -> usize {
    let chunker = FastCDC::new(data, MIN_CHUNK, MEAN_CHUNK, MAX_CHUNK);
    let mut at = 0;
    while data.len() - at > if is_last { 0 } else { MAX_CHUNK } {
        let (_, end) = chunker.cut(at, data.len() - at);
        out.push(Piece::of(&data[at..end]));
        at = end;
    }
    at
}

//! Reads a file as data and zeros, without reading its holes.

use std::{
    fs::File,
    io::{self, Read, Seek, SeekFrom},
    path::Path,
};

use rustix::{fs, io::Errno};

/// The most bytes in one [`Extent::Data`].
const MAX_DATA: usize = 256 * 1024;

static ZEROS: [u8; MAX_DATA] = [0; MAX_DATA];

/// The next bytes of a file.
#[derive(Debug, PartialEq, Eq)]
pub enum Extent {
    /// These, which are at most 256 KiB.
    Data(Vec<u8>),
    /// So many that are zero.
    Zeros(u64),
}

/// The extents of a file or a stream, in order. Every call blocks.
pub struct Extents(Source);

enum Source {
    File { file: File, size: u64, offset: u64 },
    Stream(Box<dyn Read + Send>),
}

impl Extents {
    /// Those of the file, device or pipe at `path`.
    pub fn open(path: &Path) -> io::Result<Self> {
        let file = File::open(path)?;
        match file.metadata()? {
            found if found.is_dir() => Err(io::ErrorKind::IsADirectory.into()),
            found if found.is_file() => {
                Ok(Self(Source::File { file, size: found.len(), offset: 0 }))
            }
            _ => Ok(Self::of_stream(file)),
        }
    }

    /// Those of a stream, whose zeros have to be read.
    pub fn of_stream(stream: impl Read + Send + 'static) -> Self {
        Self(Source::Stream(Box::new(stream)))
    }

    /// The length that the file had when it was opened. That of a stream is not known.
    pub fn size(&self) -> Option<u64> {
        match self.0 {
            Source::File { size, .. } => Some(size),
            Source::Stream(_) => None,
        }
    }

    fn read(&mut self) -> io::Result<Extent> {
        let (file, offset) = match &mut self.0 {
            Source::Stream(stream) => return read_piece(stream),
            Source::File { file, offset, .. } => (file, offset),
        };
        let data_at = match fs::seek(&file, fs::SeekFrom::Data(*offset)) {
            Ok(at) => at,
            Err(Errno::NXIO) => file.seek(SeekFrom::Start(file.metadata()?.len().max(*offset)))?,
            // The file system knows of no holes.
            Err(_) => *offset,
        };
        let extent = match data_at.saturating_sub(*offset) {
            0 => read_piece(file)?,
            hole => Extent::Zeros(hole),
        };
        *offset += extent.size();
        Ok(extent)
    }
}

impl Iterator for Extents {
    type Item = io::Result<Extent>;

    fn next(&mut self) -> Option<Self::Item> {
        self.read().map(|extent| (extent.size() > 0).then_some(extent)).transpose()
    }
}

impl Extent {
    /// How many bytes it stands for.
    pub fn size(&self) -> u64 {
        match self {
            Self::Data(bytes) => bytes.len() as u64,
            Self::Zeros(count) => *count,
        }
    }
}

fn read_piece(from: impl Read) -> io::Result<Extent> {
    let mut bytes = Vec::with_capacity(MAX_DATA);
    let count = from.take(MAX_DATA as u64).read_to_end(&mut bytes)?;
    Ok(if bytes == ZEROS[..count] { Extent::Zeros(count as u64) } else { Extent::Data(bytes) })
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;

    #[test]
    fn a_hole_is_one_extent_and_data_keeps_its_place() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let places = [5, 1 << 30, (50 << 30) + 4097];
        places.iter().for_each(|&at| file.as_file().write_all_at(b"x", at).unwrap());
        file.as_file().set_len(100 << 30).unwrap();

        let extents: Vec<_> = Extents::open(file.path()).unwrap().map(Result::unwrap).collect();
        assert!(extents.len() < 30, "{}", extents.len());
        let mut offset = 0;
        let mut found = Vec::new();
        for extent in extents {
            if let Extent::Data(bytes) = &extent {
                found.extend((offset..).zip(bytes).filter(|it| *it.1 != 0).map(|(at, _)| at));
            }
            offset += extent.size();
        }
        assert_eq!((found, offset), (places.into(), 100 << 30));
    }
}

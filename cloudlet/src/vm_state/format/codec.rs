//! Varints and fixed fields, for the long lists whose length must be checked before they are read.

use std::io::{BufRead, BufReader, Read};

use prost::encoding::encode_varint;

#[derive(Default)]
pub(super) struct Writer(pub(super) Vec<u8>);

impl Writer {
    pub(super) fn number(&mut self, number: impl TryInto<u64>) {
        encode_varint(number.try_into().unwrap_or(u64::MAX), &mut self.0);
    }

    pub(super) fn bytes(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(bytes);
    }

    pub(super) fn compressed(&self, level: i32) -> Vec<u8> {
        zstd::bulk::compress(&self.0, level).expect("the output has room for any input")
    }
}

pub(super) struct Reader<R>(pub(super) R);

impl<R: BufRead> Reader<R> {
    pub(super) fn number(&mut self) -> Option<u64> {
        let mut number = 0;
        for shift in (0..u64::BITS).step_by(7) {
            let [byte] = self.array()?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(number);
            }
        }
        None
    }

    /// `None` if the input is damaged.
    pub(super) fn is_at_end(&mut self) -> Option<bool> {
        Some(self.0.fill_buf().ok()?.is_empty())
    }

    pub(super) fn up_to(&mut self, most: usize) -> Option<usize> {
        usize::try_from(self.number()?).ok().filter(|&count| count <= most)
    }

    pub(super) fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        let mut bytes = [0; N];
        self.0.read_exact(&mut bytes).ok().map(|()| bytes)
    }

    /// A count of at most `most`, and then that many items.
    pub(super) fn list<T>(
        &mut self,
        most: usize,
        mut item: impl FnMut(&mut Self) -> Option<T>,
    ) -> Option<Vec<T>> {
        (0..self.up_to(most)?).map(|_| item(self)).collect()
    }
}

/// Reads the first `most` bytes that `packed` holds, without keeping them all in memory.
pub(super) fn decompressing(packed: impl Read, most: u64) -> Option<Reader<impl BufRead>> {
    Some(Reader(BufReader::new(zstd::Decoder::new(packed).ok()?.take(most))))
}

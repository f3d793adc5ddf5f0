//! Varints and fixed fields, for the long lists whose length must be checked before they are read.

use prost::encoding::{decode_varint, encode_varint};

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

pub(super) struct Reader<'a>(pub(super) &'a [u8]);

impl<'a> Reader<'a> {
    pub(super) fn number(&mut self) -> Option<u64> {
        decode_varint(&mut self.0).ok()
    }

    pub(super) fn up_to(&mut self, most: usize) -> Option<usize> {
        usize::try_from(self.number()?).ok().filter(|&count| count <= most)
    }

    pub(super) fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.try_into().ok()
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

/// `None` if `bytes` are damaged, or hold more than `most`.
pub(super) fn decompressed(bytes: &[u8], most: usize) -> Option<Vec<u8>> {
    let size = zstd::zstd_safe::get_frame_content_size(bytes).ok()??;
    zstd::bulk::decompress(bytes, usize::try_from(size).ok().filter(|&size| size <= most)?).ok()
}

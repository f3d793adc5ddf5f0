//! The bodies of the demo cloud's objects, which a client can check without having stored them.

use std::{ops::Range, sync::LazyLock};

use bytes::Bytes;
use rand::{Rng, SeedableRng, rngs::SmallRng};
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// A prime, so that a slice in the wrong place never has the right bytes.
const PERIOD: u64 = 4_194_301;

/// Every body is a stretch of this noise, repeated as needed, from a start of its own.
static NOISE: LazyLock<Bytes> = LazyLock::new(|| {
    let mut noise = vec![0; PERIOD as usize];
    SmallRng::seed_from_u64(0).fill_bytes(&mut noise);
    noise.into()
});

/// An object of the demo cloud. Its path says all there is to know about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Object {
    pub(crate) key: u64,
    pub(crate) size: u64,
}

impl Object {
    pub(crate) const MAX_SIZE: u64 = 1 << 40;

    pub(crate) fn path(self) -> String {
        format!("/objects/{}/{}", self.key, self.size)
    }

    pub(crate) fn from_path(path: &str) -> Option<Self> {
        let (key, size) = path.strip_prefix("/objects/")?.split_once('/')?;
        Some(Self {
            key: key.parse().ok()?,
            size: size.parse().ok().filter(|&size| size <= Self::MAX_SIZE)?,
        })
    }

    /// The bytes of `span`, in pieces of at most `most`.
    pub(crate) fn pieces(self, mut span: Range<u64>, most: u64) -> impl Iterator<Item = Bytes> {
        let start = xxh3_64_with_seed(&self.key.to_le_bytes(), self.size) % PERIOD;
        std::iter::from_fn(move || {
            let at = (start + span.start) % PERIOD;
            let len = (span.end - span.start).min(most).min(PERIOD - at);
            span.start += len;
            (len > 0).then(|| NOISE.slice(at as usize..(at + len) as usize))
        })
    }

    /// Whether `bytes` are what the body has at `offset`.
    pub(crate) fn has_at(self, offset: u64, mut bytes: &[u8]) -> bool {
        let end = offset + bytes.len() as u64;
        end <= self.size
            && self
                .pieces(offset..end, u64::MAX)
                .all(|piece| bytes.split_off(..piece.len()) == Some(&piece))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_body_passes_only_for_its_own_object_and_offset() {
        let object = Object { key: 1, size: 2 * PERIOD };
        let mut body = object.pieces(0..object.size, 70_000).collect::<Vec<_>>().concat();
        assert!(object.has_at(0, &body) && object.has_at(5, &body[5..]));
        assert!(!object.has_at(1 << 20, &body[..100]));
        assert!(!Object { key: 2, ..object }.has_at(0, &body[..100]));
        assert!(!object.has_at(object.size, &body[..1]));
        body[PERIOD as usize + 9] ^= 1;
        assert!(!object.has_at(0, &body));
    }
}

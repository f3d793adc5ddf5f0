//! The codings `zstd` and `dcz`, which is zstd against a dictionary whose hash comes first.

use std::io::Read;

use aws_lc_rs::digest::{SHA256, digest};
use bytes::{Buf, Bytes};
use zstd::zstd_safe::{self, CCtx, CParameter, DCtx, DParameter, InBuffer, OutBuffer};

use crate::consistency::MAX_DICTIONARY;

/// A SHA-256.
pub(super) type Hash = [u8; 32];

/// To zstd, these and the hash after them are a frame to skip.
const DCZ_MAGIC: [u8; 8] = [0x5e, 0x2a, 0x4d, 0x18, 0x20, 0, 0, 0];

/// Higher levels save under 5% more, in several times as long.
const LEVEL: i32 = 9;
const HASH_LOG: u32 = 20;

/// What an encoder takes of memory with these, beside its input and output.
pub(super) const ENCODER_MEMORY: u64 = 8 << 20;

/// It spans a dictionary and a body. Beyond `HASH_LOG`, only long matches are found.
const WINDOW_LOG: u32 = (2 * MAX_DICTIONARY).ilog2();

/// The most that one step of decoding gives.
const STEP: usize = 64 * 1024;

/// A body that others are coded against.
#[derive(Clone)]
pub(super) struct Dictionary {
    pub(super) hash: Hash,
    pub(super) bytes: Bytes,
}

impl Dictionary {
    pub(super) fn new(bytes: Bytes) -> Self {
        Self { hash: hash_of(&bytes), bytes }
    }

    fn dcz_header(&self) -> Vec<u8> {
        [&DCZ_MAGIC[..], &self.hash].concat()
    }
}

fn hash_of(bytes: &[u8]) -> Hash {
    digest(&SHA256, bytes).as_ref().try_into().expect("a SHA-256 has 32 bytes")
}

/// `body` in `dcz` if there is a `dictionary`, and else in `zstd`. Blocks.
pub(super) fn encode(body: &[u8], dictionary: Option<&Dictionary>) -> Option<Bytes> {
    let prefix = dictionary.map_or(&[][..], |it| &it.bytes);
    let mut context = CCtx::try_create()?;
    let settings = [
        CParameter::CompressionLevel(LEVEL),
        CParameter::HashLog(HASH_LOG),
        CParameter::WindowLog(WINDOW_LOG),
        CParameter::EnableLongDistanceMatching(prefix.len() >> HASH_LOG > 0),
        CParameter::ChecksumFlag(true),
    ];
    settings.into_iter().try_for_each(|it| context.set_parameter(it).map(drop)).ok()?;
    context.ref_prefix(prefix).ok()?;
    let mut frame = Vec::with_capacity(zstd_safe::compress_bound(body.len()));
    context.compress2(&mut frame, body).ok()?;
    Some([dictionary.map(Dictionary::dcz_header).unwrap_or_default(), frame].concat().into())
}

/// A whole `body` without its `coding`, unless it is damaged or too long then. Blocks.
pub(super) fn without_coding(body: Bytes, coding: Option<&[u8]>) -> Option<Bytes> {
    let decoder: Box<dyn Read> = match coding {
        None => return Some(body),
        Some(b"gzip") => Box::new(flate2::bufread::MultiGzDecoder::new(&*body)),
        Some(b"zstd") => {
            let mut decoder = zstd::Decoder::with_buffer(&*body).ok()?;
            decoder.window_log_max(WINDOW_LOG).ok()?;
            Box::new(decoder)
        }
        Some(_) => return None,
    };
    let mut plain = Vec::new();
    decoder.take(MAX_DICTIONARY + 1).read_to_end(&mut plain).ok()?;
    (plain.len() as u64 <= MAX_DICTIONARY).then(|| plain.into())
}

/// Why a coded body is of no use.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Damage {
    #[error("it is coded against another dictionary than was offered")]
    WrongDictionary,
    #[error("it cannot be decoded: {0}")]
    Undecodable(&'static str),
    #[error("it is longer than {} MiB", MAX_DICTIONARY >> 20)]
    TooLong,
    #[error("it ends too soon")]
    CutShort,
    #[error("it does not have the hash or the length that it should")]
    Mismatch,
}

/// Decodes a body as it arrives.
pub(super) struct Decoder<'a> {
    context: DCtx<'a>,
    /// What the input must still start with.
    header: Bytes,
    is_at_an_end: bool,
    /// The last step has filled its buffer, so the next may give more without any input.
    has_more: bool,
    decoded: u64,
}

impl<'a> Decoder<'a> {
    pub(super) fn new(dictionary: Option<&'a Dictionary>) -> Result<Self, Damage> {
        let mut context = DCtx::create();
        context.set_parameter(DParameter::WindowLogMax(WINDOW_LOG)).map_err(undecodable)?;
        context.ref_prefix(dictionary.map_or(&[], |it| &it.bytes)).map_err(undecodable)?;
        let header = dictionary.map(Dictionary::dcz_header).unwrap_or_default().into();
        Ok(Self { context, header, is_at_an_end: false, has_more: false, decoded: 0 })
    }

    /// Takes from `input`, and gives the next bytes. `None` once it needs more.
    pub(super) fn step(&mut self, input: &mut Bytes) -> Result<Option<Bytes>, Damage> {
        let shared = self.header.len().min(input.len());
        if self.header.split_to(shared) != input.split_to(shared) {
            return Err(Damage::WrongDictionary);
        }
        while !input.is_empty() || self.has_more {
            let mut output = Vec::with_capacity(STEP);
            let mut source = InBuffer::around(input);
            let hint =
                self.context.decompress_stream(&mut OutBuffer::around(&mut output), &mut source);
            self.is_at_an_end = hint.map_err(undecodable)? == 0;
            input.advance(source.pos());
            self.has_more = output.len() == output.capacity() && !self.is_at_an_end;
            self.decoded += output.len() as u64;
            if self.decoded > MAX_DICTIONARY {
                return Err(Damage::TooLong);
            }
            if !output.is_empty() {
                output.shrink_to_fit();
                return Ok(Some(output.into()));
            }
        }
        Ok(None)
    }

    /// The length of the body, once all input has been taken.
    pub(super) fn finish(self) -> Result<u64, Damage> {
        self.is_at_an_end.then_some(self.decoded).ok_or(Damage::CutShort)
    }
}

fn undecodable(code: usize) -> Damage {
    Damage::Undecodable(zstd_safe::get_error_name(code))
}

/// Decodes `input` in pieces of this size.
#[cfg(any(test, feature = "fuzzing"))]
fn decode(input: &[u8], piece: usize, dictionary: Option<&Dictionary>) -> Result<Vec<u8>, Damage> {
    let mut decoder = Decoder::new(dictionary)?;
    let mut body = Vec::new();
    for mut piece in input.chunks(piece).map(Bytes::copy_from_slice) {
        while let Some(bytes) = decoder.step(&mut piece)? {
            body.extend(bytes);
        }
    }
    decoder.finish().map(|_| body)
}

/// Takes `input` for a coded body, and for one to code.
#[cfg(feature = "fuzzing")]
pub fn fuzz(input: &[u8]) {
    let dictionary = Dictionary::new(Bytes::copy_from_slice(&input[..input.len() / 2]));
    _ = decode(&[&dictionary.dcz_header(), input].concat(), 7, Some(&dictionary));
    _ = without_coding(Bytes::copy_from_slice(input), Some(b"gzip"));
    let coded = encode(input, Some(&dictionary)).expect("any body can be coded");
    assert_eq!(decode(&coded, 7, Some(&dictionary)).as_deref(), Ok(input));
}

#[cfg(test)]
mod tests {
    use super::*;

    fn noise(len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        blake3::Hasher::new().finalize_xof().fill(&mut bytes);
        bytes
    }

    #[test]
    fn a_small_change_is_a_small_difference_up_to_the_longest_body() {
        for len in [1000, 3 * STEP, MAX_DICTIONARY as usize] {
            let dictionary = Dictionary::new(noise(len).into());
            let body =
                [b"a new line", &dictionary.bytes[..len / 2], &dictionary.bytes[len / 2 + 10..]]
                    .concat();
            let coded = encode(&body, Some(&dictionary)).unwrap();
            assert!(coded.len() < 100 + len / 4000, "{} for {len}", coded.len());
            for piece in [1, 41, 1 << 20] {
                assert!(decode(&coded, piece, Some(&dictionary)).unwrap() == body);
            }
        }
    }

    #[test]
    fn no_damage_gives_other_bytes() {
        let dictionary = Dictionary::new(noise(2000).into());
        let body = [&dictionary.bytes[500..], b"and more"].concat();
        let coded = encode(&body, Some(&dictionary)).unwrap();
        for at in 0..coded.len() {
            assert!(decode(&coded[..at], 16, Some(&dictionary)).is_err(), "cut at {at}");
            let mut flipped = coded.to_vec();
            flipped[at] ^= 0x10;
            let decoded = decode(&flipped, 16, Some(&dictionary));
            assert!(decoded.ok().is_none_or(|decoded| decoded == body), "flipped at {at}");
        }
        let other = Dictionary::new(noise(2001).into());
        assert_eq!(decode(&coded, 16, Some(&other)), Err(Damage::WrongDictionary));
    }

    #[test]
    fn a_body_that_expands_past_the_limit_is_refused() {
        let bomb = encode(&vec![0; MAX_DICTIONARY as usize + 1], None).unwrap();
        assert_eq!(decode(&bomb, 1 << 20, None), Err(Damage::TooLong));
        assert_eq!(without_coding(bomb, Some(b"zstd")), None);
    }
}

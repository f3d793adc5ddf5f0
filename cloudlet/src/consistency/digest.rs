//! Checks a body against the origin's `Repr-Digest` or `Content-Digest` (RFC 9530).

use aws_lc_rs::digest::{Algorithm, Context, SHA256, SHA512};
use futures_util::{StreamExt, TryStreamExt};
use http::{HeaderMap, StatusCode, header};
use sfv::{BareItem, Dictionary, Item, ListEntry};

use crate::{Body, ByteStream, Error, Reply};

/// A reply from another cache, whose body now fails unless it has the origin's digest.
pub(crate) fn with_digest_check(reply: Reply) -> Reply {
    let Some(digests) = Digests::of(reply.status, &reply.headers) else { return reply };
    Reply { body: Body::Stream(digests.check(reply.body.into_stream())), ..reply }
}

/// The digests in the headers with these `names`, by the algorithms that are still sound.
pub(crate) fn listed_digests(
    headers: &HeaderMap,
    names: &[&str],
) -> impl Iterator<Item = (&'static Algorithm, Vec<u8>)> {
    let lines = names.iter().flat_map(|&name| headers.get_all(name));
    let members = lines
        .filter_map(|line| sfv::Parser::new(line.as_bytes()).parse::<Dictionary>().ok())
        .flatten();
    members.filter_map(|(name, member)| match (name.as_str(), member) {
        ("sha-256", ListEntry::Item(Item { bare_item: BareItem::ByteSequence(hash), .. })) => {
            Some((&SHA256, hash))
        }
        ("sha-512", ListEntry::Item(Item { bare_item: BareItem::ByteSequence(hash), .. })) => {
            Some((&SHA512, hash))
        }
        _ => None,
    })
}

/// The digests that a whole body must have.
pub(crate) struct Digests {
    hashes: Vec<(&'static Algorithm, Vec<u8>)>,
    length: Option<u64>,
}

impl Digests {
    /// `None` unless the reply is a whole body, with a digest by an algorithm that is still sound.
    pub(crate) fn of(status: StatusCode, headers: &HeaderMap) -> Option<Self> {
        let known = listed_digests(headers, &["repr-digest", "content-digest"]);
        let mut hashes: Vec<_> = known.take(4).collect();
        hashes.dedup();
        let text = |name| headers.get(name)?.to_str().ok();
        let length = text(header::CONTENT_LENGTH).and_then(|length| length.parse::<u64>().ok());
        let covers_all = |length: u64| {
            let all = format!("bytes 0-{}/{length}", length.wrapping_sub(1));
            text(header::CONTENT_RANGE) == Some(&all)
        };
        let is_whole = || match status {
            StatusCode::PARTIAL_CONTENT => length.is_some_and(covers_all),
            _ => status == StatusCode::OK,
        };
        (!hashes.is_empty() && is_whole()).then_some(Self { hashes, length })
    }

    /// `body`, whose last byte comes only once all of it has matched. So even a client that counts
    /// bytes, and does not wait for the end, cannot take a wrong body for a whole one.
    pub(crate) fn check(self, mut body: ByteStream) -> ByteStream {
        let checked = async_stream::try_stream! {
            let mut hashers: Vec<_> = self.hashes.iter().map(|(algorithm, _)| Context::new(algorithm)).collect();
            let mut held = None;
            let mut left = self.length.unwrap_or(u64::MAX);
            while let Some(mut bytes) = body.try_next().await? {
                left = left.checked_sub(bytes.len() as u64).ok_or(Error::Corrupt)?;
                hashers.iter_mut().for_each(|hasher| hasher.update(&bytes));
                let Some(last) = bytes.len().checked_sub(1) else { continue };
                for ready in held.replace(bytes.split_off(last)).into_iter().chain((last > 0).then_some(bytes)) {
                    yield ready;
                }
            }
            let matches = hashers.into_iter().zip(&self.hashes).all(|(hasher, (_, hash))| hasher.finish().as_ref() == hash);
            matches.then_some(()).ok_or(Error::Corrupt)?;
            if let Some(last) = held {
                yield last;
            }
        };
        checked.boxed()
    }
}

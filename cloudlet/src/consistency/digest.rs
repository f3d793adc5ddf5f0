//! Checks a body against the origin's `Repr-Digest` or `Content-Digest` (RFC 9530).

use aws_lc_rs::digest::{Algorithm, Context, SHA256, SHA512};
use futures_util::{StreamExt, TryStreamExt};
use http::{HeaderMap, StatusCode};
use sfv::{BareItem, Dictionary, Item, ListEntry};

use crate::{ByteStream, Error};

/// The digests that a whole body must have.
pub(crate) struct Digests(Vec<(&'static Algorithm, Vec<u8>)>);

impl Digests {
    /// `None` unless the reply is a whole body, with a digest by an algorithm that is still sound.
    pub(crate) fn of(status: StatusCode, headers: &HeaderMap) -> Option<Self> {
        let lines =
            ["repr-digest", "content-digest"].into_iter().flat_map(|name| headers.get_all(name));
        let members = lines
            .filter_map(|line| sfv::Parser::new(line.as_bytes()).parse::<Dictionary>().ok())
            .flatten();
        let known = members.filter_map(|(name, member)| match (name.as_str(), member) {
            ("sha-256", ListEntry::Item(Item { bare_item: BareItem::ByteSequence(hash), .. })) => {
                Some((&SHA256, hash))
            }
            ("sha-512", ListEntry::Item(Item { bare_item: BareItem::ByteSequence(hash), .. })) => {
                Some((&SHA512, hash))
            }
            _ => None,
        });
        let mut all: Vec<_> = known.take(4).collect();
        all.dedup();
        (status == StatusCode::OK && !all.is_empty()).then_some(Self(all))
    }

    /// `body`, whose last byte comes only once all of it has matched. So even a client that counts
    /// bytes, and does not wait for the end, cannot take a wrong body for a whole one.
    pub(crate) fn check(self, mut body: ByteStream) -> ByteStream {
        let checked = async_stream::try_stream! {
            let mut hashers: Vec<_> = self.0.iter().map(|(algorithm, _)| Context::new(algorithm)).collect();
            let mut held = None;
            while let Some(mut bytes) = body.try_next().await? {
                hashers.iter_mut().for_each(|hasher| hasher.update(&bytes));
                let Some(last) = bytes.len().checked_sub(1) else { continue };
                for ready in held.replace(bytes.split_off(last)).into_iter().chain((last > 0).then_some(bytes)) {
                    yield ready;
                }
            }
            let matches = hashers.into_iter().zip(&self.0).all(|(hasher, (_, hash))| hasher.finish().as_ref() == hash);
            matches.then_some(()).ok_or(Error::Corrupt)?;
            if let Some(last) = held {
                yield last;
            }
        };
        checked.boxed()
    }
}

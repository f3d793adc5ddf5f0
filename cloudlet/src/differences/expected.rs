//! Holds a decoded body against what the headers of its reply say of it.

use aws_lc_rs::digest::{Context, SHA256, SHA512};
use http::HeaderMap;

use super::{codec::Damage, fields::PlainBody};
use crate::consistency::listed_digests;

const DIGESTS: [&str; 3] = ["repr-digest", "content-digest", "unencoded-digest"];

pub(super) struct Expected {
    pub(super) length: Option<u64>,
    /// At most one for each algorithm.
    checks: Vec<Check>,
}

struct Check {
    told: Vec<Vec<u8>>,
    plain: Context,
    /// By RFC 9530 an origin's digests are of the coded bytes, although many give the plain ones.
    coded: Option<Context>,
}

impl Expected {
    pub(super) fn of(reply: &HeaderMap) -> Self {
        if let Some(PlainBody { hash, length }) = PlainBody::of(reply) {
            let check =
                Check { told: vec![hash.into()], plain: Context::new(&SHA256), coded: None };
            return Self { length: Some(length), checks: vec![check] };
        }
        let checks = [&SHA256, &SHA512].map(|algorithm| {
            let listed = listed_digests(reply, &DIGESTS).filter(|(it, _)| *it == algorithm);
            let told = listed.map(|(_, hash)| hash).collect();
            Check { told, plain: Context::new(algorithm), coded: Some(Context::new(algorithm)) }
        });
        Self { length: None, checks: checks.into_iter().filter(|it| !it.told.is_empty()).collect() }
    }

    pub(super) fn note_coded(&mut self, bytes: &[u8]) {
        self.checks.iter_mut().flat_map(|it| &mut it.coded).for_each(|hash| hash.update(bytes));
    }

    pub(super) fn note_plain(&mut self, bytes: &[u8]) {
        self.checks.iter_mut().for_each(|it| it.plain.update(bytes));
    }

    /// For a body that has ended at this `length`, which it returns.
    pub(super) fn verify(self, length: u64) -> Result<u64, Damage> {
        let passes = |Check { told, plain, coded }| {
            let found: Vec<_> = coded.into_iter().chain([plain]).map(Context::finish).collect();
            told.iter().all(|hash| found.iter().any(|it| it.as_ref() == hash))
        };
        let is_right =
            self.length.is_none_or(|it| it == length) && self.checks.into_iter().all(passes);
        is_right.then_some(length).ok_or(Damage::Mismatch)
    }
}

#[cfg(test)]
mod tests {
    use aws_lc_rs::digest::digest;

    use super::*;

    #[test]
    fn a_digest_by_either_algorithm_must_be_that_of_the_plain_or_the_coded_bytes() {
        for (name, algorithm) in [("sha-256", &SHA256), ("sha-512", &SHA512)] {
            for (hashed, is_right) in [("plain", true), ("coded", true), ("other", false)] {
                let hash = digest(algorithm, hashed.as_bytes());
                let hash = sfv::ItemSerializer::new().bare_item(hash.as_ref()).finish();
                let mut reply = HeaderMap::new();
                reply.insert("repr-digest", format!("{name}={hash}").parse().unwrap());
                let mut expected = Expected::of(&reply);
                expected.note_coded(b"coded");
                expected.note_plain(b"plain");
                assert_eq!(expected.verify(5).is_ok(), is_right, "{name} of {hashed}");
            }
        }
    }
}

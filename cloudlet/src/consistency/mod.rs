//! What may be stored, for whom, and for how long: the HTTP rules, adaptive lifetimes, and purges.
//!
//! Every verdict here is synchronous, and is handed the time.

mod adaptive;
mod conditional;
mod date;
mod digest;
mod directives;
mod fate;
mod freshness;
mod head;
mod hop_by_hop;
pub(crate) mod purge;
mod rules;
#[cfg(test)]
pub(crate) mod tests;
mod variant;

use http::{HeaderMap, HeaderName};

pub use self::{
    adaptive::{Errand, Estimator, FOLLOW_EVERY, History, MAX_WAITING, PER_CONTACT, Validation},
    hop_by_hop::strip_hop_by_hop,
    rules::{Mode, Rules},
};
pub(crate) use self::{
    conditional::{CONDITIONS, Selection},
    digest::Digests,
    directives::Directives,
    fate::Fate,
    freshness::Excuse,
    head::{Arrival, Head, mark_if_restricted},
    variant::Variant,
};

/// Removes the digests of a message's content, which no longer hold once a part stands for the
/// whole, or the whole is cut to a part.
pub(crate) fn strip_content_digests(headers: &mut HeaderMap) {
    headers.remove("content-digest");
    headers.remove("content-md5");
}

/// The members of a comma-separated header, across all its lines. A quoted comma separates nothing.
fn members<'a>(
    headers: &'a HeaderMap,
    name: &HeaderName,
) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    headers.get_all(name).into_iter().flat_map(|line| {
        let (mut quoted, mut escaped) = (false, false);
        let separates = move |&byte: &u8| {
            match byte {
                _ if escaped => escaped = false,
                b'\\' => escaped = quoted,
                b'"' => quoted = !quoted,
                _ => {}
            }
            byte == b',' && !quoted
        };
        line.as_bytes().split(separates).map(<[u8]>::trim_ascii).filter(|item| !item.is_empty())
    })
}

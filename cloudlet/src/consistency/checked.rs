//! Copies on a route with `check-access`.
//!
//! Such a copy varies on one more request header, the [`GRANT`], and no client can send that. Only
//! the read path adds it, once the origin has named the copy's version in its reply to that client.
//! So every lookup, fill and peer that matches variants also keeps the body from everybody else.

use cloudlet_http::{
    HIDDEN_TAGS, TAGS, Variant,
    personal::{GRANT, keep_impersonal},
    validators::{FOUND_AT, is_tagged_by_date},
};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use percent_encoding::percent_decode_str;

use super::{Head, StoreOutcome};
use crate::{Key, Request, types::Grant};

/// The variant of a `reply` to a checked `request`, given the one that its `Vary` makes. The origin
/// confirms the body for each user, so the headers that name one are no part of it. Nor are the
/// codings that the client takes, if the body has none.
pub(super) fn variant(by_vary: &Variant, request: &Request, reply: &HeaderMap) -> Option<Variant> {
    let varies_by_user = by_vary.fields().any(|(name, _)| !request.harmless.contains(name));
    if varies_by_user && is_tagged_by_date(reply) {
        return None;
    }
    let grant = Grant::for_version_in(reply)?;
    let selects = |name: &HeaderName| match *name {
        header::ACCEPT_ENCODING => reply.contains_key(header::CONTENT_ENCODING),
        _ => request.harmless.contains(name),
    };
    let selectors = by_vary.fields().filter(|(name, _)| selects(name));
    let fields = selectors.map(|(name, value)| (name.clone(), value.map(Vec::from)));
    Some(fields.chain([(GRANT, Some(grant.as_bytes().into()))]).collect())
}

/// Whether `request` has the origin's leave for this very version, and selects it.
pub(super) fn is_granted(head: &Head, request: &Request) -> bool {
    head.is_checked
        && request.rules.check_access
        && head.status == StatusCode::OK
        && !head.forbids_storing()
        && head.is_selected_by(request)
}

/// Takes off whatever may be about the user for whom it was fetched, and hides its tags.
pub(crate) fn make_impersonal(head: &mut Head) {
    let headers = &mut head.headers;
    for (name, hidden) in TAGS.iter().zip(&HIDDEN_TAGS) {
        for line in headers.get_all(name).iter().cloned().collect::<Vec<_>>() {
            if !headers.get_all(hidden).iter().any(|known| *known == line) {
                headers.append(hidden, line);
            }
        }
    }
    let disposition = headers.get(header::CONTENT_DISPOSITION);
    let asked_for = disposition.filter(|it| is_in_query(Key::url_in(&head.name), it)).cloned();
    keep_impersonal(headers);
    if let Some(disposition) = asked_for {
        headers.insert(header::CONTENT_DISPOSITION, disposition);
    }
    head.sets_cookie = false;
}

/// As with S3's `response-content-disposition`. Whoever asks for `url` has then said it too.
fn is_in_query(url: &str, text: &HeaderValue) -> bool {
    let mut values = Key::parameters_in(url).map(|(_, value)| value.replace('+', " "));
    values.any(|value| percent_decode_str(&value).eq(text.as_bytes().iter().copied()))
}

/// The headers that tell its version from any other.
pub(crate) fn version_headers(head: &Head) -> HeaderMap {
    let line = |name: HeaderName| Some((name.clone(), head.headers.get(name)?.clone()));
    [header::ETAG, FOUND_AT].into_iter().filter_map(line).collect()
}

/// Why it may not be stored on a checked route.
pub(super) fn why_not_granted(head: &Head) -> StoreOutcome {
    match head.status {
        _ if head.forbids_storing() && head.status.is_success() => StoreOutcome::NoStore,
        StatusCode::OK if head.variant.is_some() => StoreOutcome::Unconfirmed,
        StatusCode::OK => match Variant::of(&HeaderMap::new(), &head.headers) {
            None => StoreOutcome::VariesOnAll,
            Some(_) if head.validators.has_strong_etag() => StoreOutcome::TaggedByDate,
            Some(_) => StoreOutcome::NoStrongTag,
        },
        _ => StoreOutcome::NotTheObject,
    }
}

//! Copies on a route with `check-access`.
//!
//! Such a copy varies on one more request header, the [`GRANT`], and no client can send that. Only
//! the read path adds it, once the origin has named the copy's version in its reply to that client.
//! So every lookup, fill and peer that matches variants also keeps the body from everybody else.

use cloudlet_http::{
    HIDDEN_TAGS, TAGS, Variant,
    personal::{GRANT, keep_impersonal},
    validators::FOUND_AT,
};
use http::{HeaderMap, HeaderName, StatusCode, header};

use super::{Head, StoreOutcome};
use crate::{Request, types::Grant};

/// The variant of a `reply` to a checked `request`, given the one that its `Vary` makes. The origin
/// confirms the body for each user, so the headers that name one are no part of it. Nor are the
/// codings that the client takes, if the body has none.
pub(super) fn checked_variant(
    by_vary: &Variant,
    request: &Request,
    reply: &HeaderMap,
) -> Option<Variant> {
    let grant = Grant::for_version_in(reply)?;
    let selects = |name: &HeaderName| match *name {
        header::ACCEPT_ENCODING => reply.contains_key(header::CONTENT_ENCODING),
        _ => request.harmless.contains(name),
    };
    let selectors = by_vary.fields().filter(|(name, _)| selects(name));
    let fields = selectors.map(|(name, value)| (name.clone(), value.map(Vec::from)));
    Some(fields.chain([(GRANT, Some(grant.as_bytes().into()))]).collect())
}

impl Head {
    /// Whether `request` has the origin's leave for this very version, and selects it.
    pub(super) fn is_granted_to(&self, request: &Request) -> bool {
        self.is_checked
            && request.rules.check_access
            && self.status == StatusCode::OK
            && !self.forbids_storing()
            && self.is_selected_by(request)
    }

    /// Takes off whatever may be about the user for whom it was fetched, and hides its tags.
    pub(crate) fn make_impersonal(&mut self) {
        for (name, hidden) in TAGS.iter().zip(&HIDDEN_TAGS) {
            for line in self.headers.get_all(name).iter().cloned().collect::<Vec<_>>() {
                if !self.headers.get_all(hidden).iter().any(|known| *known == line) {
                    self.headers.append(hidden, line);
                }
            }
        }
        keep_impersonal(&mut self.headers);
        self.sets_cookie = false;
    }

    /// The headers that tell its version from any other.
    pub(crate) fn version_headers(&self) -> HeaderMap {
        let line = |name: HeaderName| Some((name.clone(), self.headers.get(name)?.clone()));
        [header::ETAG, FOUND_AT].into_iter().filter_map(line).collect()
    }

    /// Why this may not be stored on a checked route.
    pub(super) fn why_not_granted(&self) -> StoreOutcome {
        match self.status {
            _ if self.forbids_storing() && self.status.is_success() => StoreOutcome::NoStore,
            StatusCode::OK if !self.validators.has_strong_etag() => StoreOutcome::NoStrongTag,
            StatusCode::OK if self.variant.is_none() => StoreOutcome::VariesOnAll,
            StatusCode::OK => StoreOutcome::Unconfirmed,
            _ => StoreOutcome::NotTheObject,
        }
    }
}

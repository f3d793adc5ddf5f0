//! A stored reply, and its age. The rules for using it are in [`cloudlet_http::private`].

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use cloudlet_http::{private, validators::conditions_for};
use http::{
    HeaderMap, StatusCode,
    header::{AGE, SET_COOKIE},
};
use tokio::time::Instant;

use super::key::Variant;
use crate::{
    Reply, Source,
    outgoing::{Kind, Outgoing},
};

/// A reply with status 200.
#[derive(Clone)]
pub(super) struct CachedReply {
    pub(super) headers: HeaderMap,
    pub(super) body: Bytes,
    pub(super) variant: Variant,
    /// When it was asked for or last validated, since the Unix epoch.
    pub(super) asked: Duration,
}

impl CachedReply {
    /// A copy of `reply`, still without its body, if it may be stored.
    pub(super) fn new(request: &Outgoing, reply: &Reply, began: Instant) -> Option<Self> {
        let may_store = reply.status == StatusCode::OK
            && private::may_store(&reply.headers, request.kind == Kind::Get);
        may_store.then(|| Self {
            headers: without_cookies(&reply.headers),
            body: Bytes::new(),
            variant: Variant::of(request, &reply.headers),
            asked: now().saturating_sub(began.elapsed()),
        })
    }

    /// The copy, as a 304 with these headers has confirmed it for `request`.
    pub(super) fn renewed(
        &self,
        request: &Outgoing,
        not_modified: &HeaderMap,
        began: Instant,
    ) -> Self {
        let mut renewed = Self { asked: now().saturating_sub(began.elapsed()), ..self.clone() };
        private::update(&mut renewed.headers, without_cookies(not_modified));
        // The 304 may have changed whether it is for all users.
        renewed.variant = Variant::of(request, &renewed.headers);
        renewed
    }

    pub(super) fn is_variant_for(&self, request: &Outgoing) -> bool {
        self.variant.matches(request, &self.headers)
    }

    pub(super) fn is_fresh_for(&self, request: &Outgoing) -> bool {
        private::is_fresh(&self.headers, self.age(), &request.headers)
    }

    /// Whether it may stand in for a cloud that cannot be reached.
    pub(super) fn may_be_stale_for(&self, request: &Outgoing) -> bool {
        private::may_serve_stale(&self.headers, &request.headers)
    }

    /// Makes a get conditional on the copy's best validator.
    pub(super) fn add_validator(&self, request: &mut Outgoing) {
        if request.kind == Kind::Get
            && let Some((name, value)) = conditions_for(&self.headers).next()
        {
            _ = request.headers.try_insert(name, value);
        }
    }

    pub(super) fn reply(&self, source: Source) -> Reply {
        let mut headers = self.headers.clone();
        headers.insert(AGE, self.age().as_secs().min(1 << 31).into());
        headers.remove("cloudlet-source");
        Reply::whole(StatusCode::OK, headers, source, self.body.clone())
    }

    /// Endless if the device's clock has been set back.
    fn age(&self) -> Duration {
        let held = now().checked_sub(self.asked).unwrap_or(Duration::MAX);
        held.saturating_add(private::age_on_arrival(&self.headers))
    }
}

/// A cookie that is replayed from the cache would undo whatever has replaced it since.
fn without_cookies(headers: &HeaderMap) -> HeaderMap {
    let mut headers = headers.clone();
    headers.remove(SET_COOKIE);
    headers
}

#[expect(clippy::disallowed_methods, reason = "only this clock runs on through sleep and restarts")]
fn now() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}

//! Keeps the origin's leave for a while, on a route with `remember-access`.

use std::sync::Arc;

use http::{HeaderMap, header};
use tokio::time::Instant;

use crate::{
    Request,
    consistency::purge::{Mark, Purges},
    fill::Role,
    types::Grant,
};

/// What the grants may take of memory.
const MAX_BYTES: u64 = 8 << 20;

pub(crate) struct RememberedGrants {
    /// By the [credentials](Request::credentials) that they were given to.
    grants: moka::sync::Cache<blake3::Hash, Arc<Remembered>>,
    purges: Arc<Purges>,
}

struct Remembered {
    grant: Grant,
    /// The origin's headers for that client.
    headers: HeaderMap,
    at: Instant,
    mark: Mark,
}

impl RememberedGrants {
    pub(crate) fn new(purges: Arc<Purges>) -> Self {
        let weigh = |_: &_, it: &Arc<Remembered>| {
            let lines =
                it.headers.iter().map(|(name, value)| 96 + name.as_str().len() + value.len());
            256 + lines.sum::<usize>() as u32
        };
        let grants = moka::sync::Cache::builder()
            .max_capacity(MAX_BYTES)
            .eviction_policy(moka::policy::EvictionPolicy::lru())
            .weigher(weigh);
        Self { grants: grants.build(), purges }
    }

    /// Notes the `grant` that came with these `headers`, to a check that began at `mark`.
    pub(super) fn note(
        &self,
        request: &Request,
        role: Role,
        grant: &Grant,
        headers: &HeaderMap,
        mark: Mark,
    ) {
        if remembers(request, role) && !cloudlet_http::Directives::in_force(headers).no_store {
            // Copies, since the values would keep their connection's buffer alive.
            let line = |(name, value): (&http::HeaderName, &http::HeaderValue)| {
                Some((name.clone(), value.as_bytes().try_into().ok()?))
            };
            let kept = headers.iter().filter(|(name, _)| *name != header::SET_COOKIE);
            let headers = kept.filter_map(line).collect();
            let remembered = Remembered { grant: grant.clone(), headers, at: Instant::now(), mark };
            self.grants.insert(request.credentials(), remembered.into());
        }
    }

    /// The grant for `request` with the headers that it came with, if it still holds. If not, it is
    /// forgotten, so that it cannot outlast a refusal.
    pub(super) fn recall(&self, request: &Request, role: Role) -> Option<(Grant, HeaderMap)> {
        let time = request.rules.remember_access.filter(|_| remembers(request, role))?;
        let credentials = request.credentials();
        let remembered = self.grants.get(&credentials)?;
        let Remembered { grant, headers, at, mark } = &*remembered;
        let time = request.directives.max_age.map_or(time, |it| it.duration().min(time));
        // Any purge ends it. One by a tag that only the first reply has shown would be missed else.
        if at.elapsed() >= time
            || *mark != self.purges.mark()
            || request.directives.demands_validation()
            || request.has_origin_condition()
        {
            self.grants.invalidate(&credentials);
            return None;
        }
        Some((grant.clone(), headers.clone()))
    }
}

/// A home does not, or its time would be added to that of the node which asks it.
fn remembers(request: &Request, role: Role) -> bool {
    role == Role::Client && request.rules.remember_access.is_some()
}

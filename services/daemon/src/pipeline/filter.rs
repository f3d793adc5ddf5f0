//! Gives a reply from the cache or the origin the headers that its client should get.

use std::sync::Arc;

use cloudlet_core::{Interim, Reply, Source};
use http::{HeaderMap, HeaderValue, uri::Authority};

use super::{
    headers::remove_all,
    rewrite::{Rewriter, may_name_the_origin},
};
use crate::{
    net::PROXY_STATUS,
    routes::{LiveRoutes, PublicName, Route},
};

/// How a client has addressed the site.
#[derive(Clone)]
pub(super) enum Addressed {
    By(PublicName),
    /// By a path alone, as HTTP/1.0 may.
    Nameless,
    /// By the origin's own URL, so that the origin's name is the one to stay on.
    AsOrigin,
}

impl Addressed {
    pub(super) fn name(&self) -> Option<&PublicName> {
        match self {
            Self::By(name) => Some(name),
            Self::Nameless | Self::AsOrigin => None,
        }
    }
}

#[derive(Clone)]
pub(super) struct ReplyFilter {
    pub(super) route: Arc<Route>,
    pub(super) addressed: Addressed,
    /// Set if the route was chosen by another host than the one that the client has addressed.
    pub(super) other_host: Option<Authority>,
}

impl ReplyFilter {
    /// The host that has chosen the route.
    pub(super) fn routed_by(&self) -> Option<&str> {
        self.other_host.as_ref().or(self.addressed.name().map(|it| &it.host)).map(Authority::host)
    }

    pub(super) fn apply(&self, reply: Reply, routes: &LiveRoutes) -> Reply {
        let mut reply = reply.labelled();
        // The last member is this site's, so that an error of a proxy further up, which may be a
        // parent site, does not pass for this one's own.
        let status = reply.status.as_u16();
        if status >= 400
            && reply.source != Source::Local
            && reply.headers.contains_key(PROXY_STATUS)
            && let Ok(own) = HeaderValue::try_from(format!("cloudlet; received-status={status}"))
        {
            reply.headers.append(PROXY_STATUS, own);
        }
        self.rewrite_and_remove(&mut reply.headers, routes);
        self.route.response_edits.set_in(&mut reply.headers);
        reply
    }

    pub(super) fn apply_to_interim(&self, mut interim: Interim, routes: &LiveRoutes) -> Interim {
        self.rewrite_and_remove(&mut interim.headers, routes);
        interim
    }

    fn rewrite_and_remove(&self, headers: &mut HeaderMap, routes: &LiveRoutes) {
        let Self { route, addressed, .. } = self;
        if route.settings.rewrite_origin
            && !matches!(addressed, Addressed::AsOrigin)
            && headers.keys().any(may_name_the_origin)
        {
            let (name, routed_by) = (addressed.name(), self.routed_by());
            Rewriter { routes: &routes.load(), route, name, routed_by }.rewrite(headers);
        }
        if !route.response_edits.is_empty() {
            remove_all(headers, |name| route.response_edits.removes(name));
        }
    }
}

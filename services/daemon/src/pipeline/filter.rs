//! Gives a reply from the cache or the origin the headers that its client should get.

use std::sync::Arc;

use cloudlet_core::{Reply, Source};
use http::{HeaderValue, uri::Authority};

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
    /// The host by which the request has arrived.
    pub(super) host: Option<Authority>,
}

impl ReplyFilter {
    pub(super) fn apply(&self, reply: Reply, routes: &LiveRoutes) -> Reply {
        let Self { route, addressed, host } = self;
        let mut reply = reply.labelled();
        let headers = &mut reply.headers;
        if route.settings.rewrite_origin
            && !matches!(addressed, Addressed::AsOrigin)
            && headers.keys().any(may_name_the_origin)
        {
            let routed_by = host.as_ref().map(Authority::host);
            let name = addressed.name();
            Rewriter { routes: &routes.load(), route, name, routed_by }.rewrite(headers);
        }
        // The last member is this site's, so that an error of a proxy further up, which may be a
        // parent site, does not pass for this one's own.
        if reply.status.as_u16() >= 400
            && reply.source != Source::Local
            && headers.contains_key(PROXY_STATUS)
            && let Ok(own) = HeaderValue::try_from(format!(
                "cloudlet; received-status={}",
                reply.status.as_u16()
            ))
        {
            headers.append(PROXY_STATUS, own);
        }
        if !route.response_edits.is_empty() {
            remove_all(headers, |name| route.response_edits.removes(name));
            route.response_edits.set_in(headers);
        }
        reply
    }
}

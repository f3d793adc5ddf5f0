//! Follows an origin's redirects to the hosts that its route lists, so that the cache gets the
//! object itself under the URL that its clients ask for.

use std::time::Duration;

use aws_lc_rs::digest::{SHA256, digest};
use cloudlet_core::{Error, HOLDER, HarmlessHeaders, Request};
use cloudlet_http::{
    Directives, Seconds, age,
    date::date,
    personal::{is_part_of_a_signature, token_in},
    validators::FOUND_AT,
};
use futures_util::{FutureExt, StreamExt};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode, Uri, header};

use super::{Frames, Gateway, OriginRequest};
use crate::{
    hex::hex,
    routes::{RedirectHost, located, root_of},
};

const MAX_HOPS: usize = 5;

/// The redirects that one request has met.
pub(super) struct Redirects<'a> {
    gateway: &'a Gateway,
    hosts: &'a [RedirectHost],
    request: &'a Request,
    followed: Vec<(StatusCode, HeaderMap)>,
}

impl<'a> Redirects<'a> {
    pub(super) fn new(
        gateway: &'a Gateway,
        hosts: &'a [RedirectHost],
        request: &'a Request,
    ) -> Self {
        Self { gateway, hosts, request, followed: Vec::new() }
    }

    /// Goes on from the origin's `reply` to the request that was `sent`, before it had the route's
    /// headers. A redirect to any other host is the client's to follow.
    pub(super) async fn follow(
        mut self,
        mut sent: OriginRequest<'_>,
        mut reply: Response<Frames>,
    ) -> Result<Response<Frames>, Error> {
        sent.headers = without_credentials(&sent.headers);
        while let Some(next) = location(&reply, &sent.url) {
            if !self.may_follow(&sent.url, &next) {
                // The client would resolve a relative one against the wrong URL.
                if !self.followed.is_empty()
                    && let Ok(absolute) = next.try_into()
                {
                    reply.headers_mut().insert(header::LOCATION, absolute);
                }
                break;
            }
            if self.followed.len() == MAX_HOPS {
                let host = next.split('/').nth(2).unwrap_or_default();
                let cause = format!("more than {MAX_HOPS} redirects in a row, the last to {host}");
                return Err(Error::Origin(cause.into()));
            }
            let (head, mut body) = reply.into_parts();
            // A connection is kept only if its body has ended, and this one has come with the head.
            _ = body.next().now_or_never();
            drop(body);
            self.followed.push((head.status, head.headers));
            sent.url = next.into();
            reply = self.gateway.send(sent.clone()).await?;
        }
        if !self.followed.is_empty() {
            self.answer_as_origin(reply.headers_mut(), &sent.url);
        }
        Ok(reply)
    }

    /// What was asked for over TLS is never fetched without. At the origin itself, only the client
    /// can go on with its login.
    fn may_follow(&self, from: &str, to: &str) -> bool {
        let has_tls = |url: &str| url.starts_with("https:");
        let is_listed = |uri: Uri| {
            let port = uri.port_u16().unwrap_or(if has_tls(to) { 443 } else { 80 });
            self.hosts.iter().any(|listed| listed.covers(uri.host().unwrap_or_default(), port))
        };
        let needs_login = !self.request.is_anonymous()
            && root_of(to).as_deref() == Some(self.request.key().root())
            && token_in(to).is_none();
        (has_tls(to) || !has_tls(from)) && !needs_login && to.parse().is_ok_and(is_listed)
    }

    /// Makes the `last` reply, which came from `url`, one that the origin itself could have sent.
    fn answer_as_origin(mut self, last: &mut HeaderMap, url: &str) {
        self.limit_sharing(last);
        for (_, hop) in &self.followed {
            copy_lines(&header::VARY, hop, last);
        }
        // A browser would take these for the origin's.
        for name in [
            header::SET_COOKIE,
            header::WWW_AUTHENTICATE,
            header::ALT_SVC,
            header::CONTENT_LOCATION,
        ] {
            last.remove(name);
        }
        last.remove(cloudlet_core::batch::HEADER);
        let (_, origins) = self.followed.swap_remove(0);
        for name in origins.keys().filter(|name| !is_about_the_redirect(name)) {
            last.remove(name);
            copy_lines(name, &origins, last);
        }
        let place = digest(&SHA256, without_signature(url).as_bytes());
        set(last, FOUND_AT, hex(&place.as_ref()[..16]));
    }

    /// A store may call a file public and eternal, while the way to it takes a login or changes
    /// daily. A redirect's `no-store` is about its signature, so `check-access` may still keep the body.
    fn limit_sharing(&self, last: &mut HeaderMap) {
        let told = Directives::in_force(last);
        let hops = || self.followed.iter().map(|(_, hop)| Directives::in_force(hop));
        let took_a_login =
            !self.request.is_anonymous() && !hops().take(1).all(|it| it.is_for_all());
        let own = stated_lifetime(last);
        // Such a redirect may lead the next request to another place.
        let is_passing = self.followed.iter().any(|(status, hop)| {
            !matches!(status.as_u16(), 301 | 308) && stated_lifetime(hop).is_none()
        });
        let ttl = Some(self.request.rules().ttl);
        let cap = ttl.filter(|_| is_passing && (own.is_some() || told.is_for_all()));
        let stated = self.followed.iter().filter_map(|(_, hop)| stated_lifetime(hop));
        let shortest = stated.chain(own).chain(cap).min();
        let limited = if told.no_store || told.private {
            return;
        } else if took_a_login || hops().any(|it| it.private || it.no_store) {
            "private".into()
        } else if told.no_cache || hops().any(|it| it.no_cache) {
            "no-cache".into()
        } else if let Some(time) = shortest.filter(|_| is_passing || shortest != own) {
            let is_public = told.is_for_all() && (!is_passing || hops().all(|it| it.is_for_all()));
            format!("{}max-age={}", if is_public { "public, " } else { "" }, time.as_secs())
        } else {
            return;
        };
        last.remove(header::CDN_CACHE_CONTROL);
        set(last, header::CACHE_CONTROL, limited);
    }
}

fn stated_lifetime(reply: &HeaderMap) -> Option<Duration> {
    let told = Directives::in_force(reply);
    let by_expires = || age::until_expires(reply, date(reply, header::DATE)?);
    told.s_maxage.or(told.max_age).map(Seconds::duration).or_else(by_expires)
}

/// Any other parameter may choose the file.
fn without_signature(url: &str) -> String {
    let (path, query) = url.split_once('?').unwrap_or((url, ""));
    let signs = |pair: &&str| is_part_of_a_signature(pair.split('=').next().unwrap_or_default());
    let others = query.split('&').filter(|pair| !pair.is_empty() && !signs(pair));
    [path].into_iter().chain(others).collect::<Vec<_>>().join("&")
}

fn set(headers: &mut HeaderMap, name: HeaderName, text: String) {
    if let Ok(value) = HeaderValue::try_from(text) {
        headers.insert(name, value);
    }
}

/// Where `reply`, which came from `url`, redirects to.
fn location(reply: &Response<Frames>, url: &str) -> Option<String> {
    let is_redirect = matches!(reply.status().as_u16(), 301 | 302 | 303 | 307 | 308);
    let location = reply.headers().get(header::LOCATION).filter(|_| is_redirect)?;
    located(location, url)
}

/// What a route has declared harmless is so only at its origin, and a `Referer` may hold a token.
fn without_credentials(headers: &HeaderMap) -> HeaderMap {
    let usual = HarmlessHeaders::default();
    let goes_on = |name: &HeaderName| {
        usual.contains(name) && ![header::HOST, header::REFERER, HOLDER].contains(name)
    };
    let kept = headers.iter().filter(|(name, _)| goes_on(name));
    kept.map(|(name, value)| (name.clone(), value.clone())).collect()
}

fn is_about_the_redirect(name: &HeaderName) -> bool {
    let name = name.as_str();
    (name.starts_with("content-") && !name.starts_with("content-security-"))
        || name.ends_with("cache-control")
        || [
            "location",
            "refresh",
            "etag",
            "last-modified",
            "repr-digest",
            "accept-ranges",
            "vary",
            "date",
            "age",
            "expires",
            "pragma",
            "connection",
            "transfer-encoding",
            "trailer",
        ]
        .contains(&name)
}

fn copy_lines(name: &HeaderName, from: &HeaderMap, to: &mut HeaderMap) {
    for line in from.get_all(name) {
        to.append(name, line.clone());
    }
}

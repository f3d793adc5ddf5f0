//! What thin clients ask of the proxy address. `docs/thin-protocol.md` is the specification.

use std::sync::Arc;

use cloudlet_http::personal::FROM_APP;
use http::{HeaderValue, Method, Request, Response, StatusCode, header};
use http_body_util::{Either, Full};

use super::response::{ProxyBody, refuse, reject, respond};
use crate::{
    origin::LoopMark,
    pipeline::{Failure, Outbound, host},
    routes::LiveRoutes,
    site::Site,
    telemetry::SOURCE,
};

const PREFIX: &str = "/.well-known/cloudlet/";

/// A request of the protocol.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum ThinCall {
    /// For the origin's reply at this whole URL, which nobody has checked yet.
    Url(String),
    /// For the node's own answer.
    Question(Question),
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Question {
    Ping,
    Site,
    Unknown,
}

impl ThinCall {
    /// `None` for a request that is no part of the protocol.
    ///
    /// Without the mark, a link could make a browser show one route's pages under another's host. A
    /// child site passes its apps' mark on, and the paths that it asks for are the origin's.
    pub(super) fn of<B>(request: &Request<B>) -> Option<Self> {
        let target = request.uri().path_and_query()?.as_str().strip_prefix(PREFIX)?;
        let headers = request.headers();
        let is_from_app = headers.get(FROM_APP).is_some_and(|mark| mark == "?1");
        (is_from_app && !LoopMark::any_in(headers)).then(|| Self::parse(target))
    }

    fn parse(target: &str) -> Self {
        if let Some((scheme @ ("http" | "https"), rest)) = target.split_once('/') {
            let (authority, path) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
            return Self::Url([scheme, "://", &with_brackets(authority), path].concat());
        }
        Self::Question(match target.split('?').next() {
            Some("ping") => Question::Ping,
            Some("site") => Question::Site,
            _ => Question::Unknown,
        })
    }
}

/// Many HTTP libraries percent-encode the brackets of an IPv6 address when it is in a path.
fn with_brackets(authority: &str) -> String {
    let escapes = [("%5B", "["), ("%5b", "["), ("%5D", "]"), ("%5d", "]")];
    match authority.contains('%') {
        true => escapes.iter().fold(authority.into(), |text, (from, to)| text.replace(from, to)),
        false => authority.into(),
    }
}

/// Answers the questions that involve neither the cache nor an origin.
pub(crate) struct ThinEndpoint {
    pub(crate) site: Arc<Site>,
    pub(crate) routes: LiveRoutes,
}

impl ThinEndpoint {
    pub(super) fn answer<B>(
        &self,
        question: Question,
        request: &Request<B>,
    ) -> Response<ProxyBody> {
        if let Err(rejection) = host(request.uri(), request.version(), request.headers()) {
            return reject(rejection);
        }
        match question {
            Question::Unknown => {
                let known = "ping, site, http/HOST/PATH and https/HOST/PATH";
                refuse(StatusCode::NOT_FOUND, format!("{PREFIX} has only {known}"))
            }
            _ if !matches!(*request.method(), Method::GET | Method::HEAD) => {
                let mut response = refuse(StatusCode::METHOD_NOT_ALLOWED, "this takes only a GET");
                response.headers_mut().insert(header::ALLOW, HeaderValue::from_static("GET, HEAD"));
                response
            }
            Question::Ping => unstored(StatusCode::NO_CONTENT, String::new()),
            Question::Site => {
                let mut response = unstored(StatusCode::OK, self.describe_site());
                let text = HeaderValue::from_static("text/plain; charset=utf-8");
                response.headers_mut().insert(header::CONTENT_TYPE, text);
                response
            }
        }
    }

    fn describe_site(&self) -> String {
        let members = self.site.proxy_addresses().into_iter().map(|it| format!("member {it}\n"));
        let served = self.routes.load().served_prefixes();
        let served = served.into_iter().map(|it| format!("serves {it}\n"));
        ["cloudlet 1\n".into()].into_iter().chain(members).chain(served).collect()
    }
}

fn unstored(status: StatusCode, text: String) -> Response<ProxyBody> {
    let mut response = Response::new(Either::Left(Full::new(text.into())));
    *response.status_mut() = status;
    response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

/// The response to a [`ThinCall::Url`]. A client tells the node's own errors by their lack of
/// `Cloudlet-Source`, so every other reply has it, even if its route removes or sets that header.
pub(super) fn respond_with_source(answer: Result<Outbound, Failure>) -> Response<ProxyBody> {
    let source = match &answer {
        Ok(outbound) if outbound.reply.is_withheld() => {
            return refuse(StatusCode::GATEWAY_TIMEOUT, "only-if-cached, and no node has a copy");
        }
        Ok(outbound) => Some(outbound.reply.source),
        Err(_) => None,
    };
    let mut response = respond(answer);
    let headers = response.headers_mut();
    match source {
        Some(it) => headers.insert(&SOURCE, HeaderValue::from_static(it.as_str())),
        None => headers.remove(&SOURCE),
    };
    // An older release, should one take over this address, labels what an origin makes of the path.
    headers.insert(FROM_APP, HeaderValue::from_static("?1"));
    response
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_brackets_of_the_authority_are_decoded() {
        for (target, url) in [
            ("https/a.test:8443/b%2Fc?d=/%5B", "https://a.test:8443/b%2Fc?d=/%5B"),
            ("http/[::1]:81/%5Ba%5D", "http://[::1]:81/%5Ba%5D"),
            ("http/%5B::1%5d?%5B", "http://[::1]?%5B"),
            ("http/a%2Fb%40c", "http://a%2Fb%40c"),
        ] {
            assert_eq!(ThinCall::parse(target), ThinCall::Url(url.into()));
        }
    }
}

//! Who may call the admin API.

use std::net::IpAddr;

use axum::{
    extract::{Request, State},
    middleware::Next,
    response::{IntoResponse, Response},
};
use http::{HeaderMap, StatusCode, header, uri::Authority};

use super::refusal;
use crate::config::LiveSecret;

pub(super) async fn guard(
    State(admin_token): State<LiveSecret>,
    request: Request,
    next: Next,
) -> Response {
    let headers = request.headers();
    let host = request
        .uri()
        .authority()
        .cloned()
        .or_else(|| headers.get(header::HOST)?.to_str().ok()?.parse().ok());
    if comes_from_another_site(headers, host.as_ref()) {
        return refusal(StatusCode::FORBIDDEN, "a web page of another site may not call this");
    }
    match admin_token.load_full() {
        Some(token)
            if !token.matches_bearer(
                headers.get(header::AUTHORIZATION).map(|value| value.as_bytes()),
            ) =>
        {
            let why = "send the admin token as `Authorization: Bearer TOKEN`";
            ([(header::WWW_AUTHENTICATE, "Bearer")], refusal(StatusCode::UNAUTHORIZED, why))
                .into_response()
        }
        None if host.is_some_and(|host| may_be_rebound(host.host())) => refusal(
            StatusCode::FORBIDDEN,
            "without --admin-token-file, call this node as localhost or by its IP address",
        ),
        _ => next.run(request).await,
    }
}

/// A browser says where the page is that makes a call. Other clients send neither header.
fn comes_from_another_site(headers: &HeaderMap, host: Option<&Authority>) -> bool {
    match (headers.get("sec-fetch-site"), headers.get(header::ORIGIN)) {
        (Some(site), _) => site != "same-origin" && site != "none",
        (None, Some(origin)) => {
            let page = origin.to_str().ok().and_then(|origin| origin.split_once("://"));
            page.zip(host).is_none_or(|((_, page), host)| host != page)
        }
        (None, None) => false,
    }
}

/// Another site can point a name of its own at loopback, and its page is then of the same origin.
fn may_be_rebound(host: &str) -> bool {
    host.trim_matches(['[', ']']).parse::<IpAddr>().is_err()
        && !host.eq_ignore_ascii_case("localhost")
}

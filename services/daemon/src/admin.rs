//! The admin address: probes, metrics, status and purges.

use std::{
    fmt::Display,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use axum::{
    Json, Router,
    body::Bytes,
    extract::{DefaultBodyLimit, Request, State},
    middleware::{self, Next},
    response::{IntoResponse, Response},
    routing::{get, post},
};
use http::{HeaderMap, StatusCode, header};
use hyper_util::service::TowerToHyperService;
use serde::Serialize;

use crate::{
    config::{Address, Secret},
    metrics::Metrics,
    net::{BoxError, Handler},
    node::Context,
};

const MAX_BODY: usize = 128 * 1024;

struct Admin {
    node: Arc<Context>,
    address: Option<Address>,
    token: Option<Secret>,
    metrics: Metrics,
}

pub(crate) fn handler(
    node: Arc<Context>,
    address: Option<Address>,
    token: Option<Secret>,
) -> Result<impl Handler<axum::body::Body>, BoxError> {
    let admin = Arc::new(Admin { metrics: Metrics::new(&node)?, node, address, token });
    let router = Router::new()
        .route("/api/v1/status", get(status))
        .route("/api/v1/purge", post(purge).layer(DefaultBodyLimit::max(MAX_BODY)))
        .route_layer(middleware::from_fn_with_state(admin.clone(), guard))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(metrics))
        .with_state(admin);
    Ok(TowerToHyperService::new(router))
}

async fn guard(State(admin): State<Arc<Admin>>, request: Request, next: Next) -> Response {
    if comes_from_another_site(request.headers()) {
        return refusal(StatusCode::FORBIDDEN, "a web page of another site may not call this");
    }
    let given = request.headers().get(header::AUTHORIZATION).map(|value| value.as_bytes());
    if admin.token.as_ref().is_none_or(|token| token.is_borne_by(given)) {
        return next.run(request).await;
    }
    let why = "send the admin token as `Authorization: Bearer TOKEN`\n";
    (StatusCode::UNAUTHORIZED, [(header::WWW_AUTHENTICATE, "Bearer")], why).into_response()
}

/// A browser names the page that makes a call. Other clients send no `Origin`.
fn comes_from_another_site(headers: &HeaderMap) -> bool {
    headers.get(header::ORIGIN).is_some_and(|origin| {
        let page = origin.to_str().ok().and_then(|origin| origin.split_once("://"));
        page.zip(headers.get(header::HOST)).is_none_or(|((_, page), host)| host != page)
    })
}

fn refusal(status: StatusCode, why: impl Display) -> Response {
    (status, Json(serde_json::json!({ "error": why.to_string() }))).into_response()
}

async fn purge(State(admin): State<Arc<Admin>>, body: Bytes) -> Response {
    // Whatever its content type, since curl calls any body a form. PowerShell adds the mark.
    let json = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&body);
    let purges = match serde_json::from_slice(json) {
        Ok(purge) => admin.node.routes.at_origins(purge).map_err(|why| why.to_string()),
        Err(error) => Err(format!("bad purge: {error}")),
    };
    let confirmation = match purges {
        Ok(purges) => admin.node.cache.purge(purges).await,
        Err(why) => return refusal(StatusCode::BAD_REQUEST, why),
    };
    let is_complete = confirmation.unreachable.is_empty();
    let status = if is_complete { StatusCode::OK } else { StatusCode::ACCEPTED };
    (status, Json(confirmation)).into_response()
}

async fn ready(State(admin): State<Arc<Admin>>) -> impl IntoResponse {
    match admin.node.ready.load(Relaxed) {
        true => (StatusCode::OK, "ready\n"),
        false => (StatusCode::SERVICE_UNAVAILABLE, "stopping\n"),
    }
}

async fn metrics(State(admin): State<Arc<Admin>>) -> Response {
    match admin.metrics.render() {
        Ok(text) => ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], text).into_response(),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()).into_response(),
    }
}

#[derive(Serialize)]
struct Status {
    name: String,
    version: &'static str,
    members: Vec<MemberStatus>,
    objects: u64,
    used_bytes: u64,
    memory_bytes: u64,
}

#[derive(Serialize)]
struct MemberStatus {
    name: String,
    state: &'static str,
    address: Option<String>,
    capacity_bytes: u64,
}

async fn status(State(admin): State<Arc<Admin>>) -> Json<Status> {
    let (me, stats) = (admin.node.cache.member(), admin.node.cache.stats());
    let describe = |member: &cloudlet_core::Member, address, silent| MemberStatus {
        name: member.name.to_string(),
        state: if silent { "suspect" } else { "alive" },
        address,
        capacity_bytes: member.capacity.bytes(),
    };
    let peers = admin.node.site.peers().into_iter();
    let mut members: Vec<_> =
        peers.map(|peer| describe(&peer.member, Some(peer.address), peer.silent)).collect();
    members.push(describe(me, admin.address.as_ref().map(Address::to_string), false));
    members.sort_by(|a, b| a.name.cmp(&b.name));
    Json(Status {
        name: me.name.to_string(),
        version: env!("CARGO_PKG_VERSION"),
        members,
        objects: stats.objects,
        used_bytes: stats.used.bytes(),
        memory_bytes: stats.memory_used.bytes(),
    })
}

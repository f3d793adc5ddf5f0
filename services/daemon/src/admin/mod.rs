//! The admin address: probes, metrics, the admin API and the dashboard.

mod guard;

use std::{
    fmt::Display,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use axum::{
    Json, Router,
    body::Bytes,
    extract::{DefaultBodyLimit, Query, State, rejection::QueryRejection},
    middleware,
    response::{IntoResponse, Response},
    routing::{MethodRouter, get, post},
};
use cloudlet_proto::v1::{GetRequest, LedgerRequest};
use http::{StatusCode, header};
use hyper_util::service::TowerToHyperService;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tonic::{Code, Status};

use crate::{doors, net::Handler, node::Context};

const MAX_BODY: usize = 128 * 1024;

/// The dashboard runs no code but its own, calls nobody else, and cannot be framed.
const PAGE_POLICY: &str =
    "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

type Node = State<Arc<Context>>;

pub(crate) fn handler(node: Arc<Context>) -> impl Handler<axum::body::Body> {
    let script = |text| asset("text/javascript; charset=utf-8", text);
    let router = Router::new()
        .route("/api/v1/status", get(status))
        .route("/api/v1/site", get(async |State(node): Node| Json(node.status().await)))
        .route("/api/v1/explain", get(explain))
        .route("/api/v1/states", get(states))
        .route("/api/v1/ledger", get(ledger))
        .route("/api/v1/purge", post(purge).layer(DefaultBodyLimit::max(MAX_BODY)))
        .route_layer(middleware::from_fn_with_state(node.clone(), guard::guard))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(metrics))
        .route("/", asset("text/html; charset=utf-8", include_str!("dashboard/index.html")))
        .route("/style.css", asset("text/css; charset=utf-8", include_str!("dashboard/style.css")))
        .route("/icon.svg", asset("image/svg+xml", include_str!("dashboard/icon.svg")))
        .route("/main.js", script(include_str!("dashboard/main.js")))
        .route("/api.js", script(include_str!("dashboard/api.js")))
        .route("/chart.js", script(include_str!("dashboard/chart.js")))
        .route("/forms.js", script(include_str!("dashboard/forms.js")))
        .route("/ledger.js", script(include_str!("dashboard/ledger.js")))
        .route("/show.js", script(include_str!("dashboard/show.js")))
        .with_state(node);
    TowerToHyperService::new(router)
}

fn asset(kind: &'static str, text: &'static str) -> MethodRouter<Arc<Context>> {
    let headers = [
        (header::CONTENT_TYPE, kind),
        (header::CONTENT_SECURITY_POLICY, PAGE_POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-cache"),
    ];
    get((headers, text))
}

fn refusal(status: StatusCode, why: impl Display) -> Response {
    (status, Json(json!({ "error": why.to_string() }))).into_response()
}

async fn purge(State(node): Node, body: Bytes) -> Response {
    // Whatever its content type, since curl calls any body a form. PowerShell adds the mark.
    let json = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&body);
    let purges = match serde_json::from_slice(json) {
        Ok(purge) => node.routes().at_origins(purge).map_err(|why| why.to_string()),
        Err(error) => Err(format!("bad purge: {error}")),
    };
    let confirmation = match purges {
        Ok(purges) => node.purge(purges).await,
        Err(why) => return refusal(StatusCode::BAD_REQUEST, why),
    };
    let confirmation = match confirmation {
        Ok(confirmation) => confirmation,
        Err(status) => return refusal(StatusCode::TOO_MANY_REQUESTS, status.message()),
    };
    let is_complete = confirmation.unreachable.is_empty();
    let status = if is_complete { StatusCode::OK } else { StatusCode::ACCEPTED };
    (status, Json(confirmation)).into_response()
}

#[derive(Deserialize)]
struct Subject {
    url: String,
}

async fn explain(State(node): Node, subject: Result<Query<Subject>, QueryRejection>) -> Response {
    let Ok(Query(Subject { url })) = subject else {
        return refusal(StatusCode::BAD_REQUEST, "expected ?url=URL");
    };
    match doors::route_url_or_path(&node, GetRequest { url, headers: Vec::new() }) {
        Ok(request) => Json(node.explain(&request).await).into_response(),
        Err(status) => refusal(StatusCode::BAD_REQUEST, status.message()),
    }
}

async fn ledger(State(node): Node, Query(request): Query<LedgerRequest>) -> Response {
    answer(node.site_ledger(request).await)
}

fn answer(result: Result<impl Serialize, Status>) -> Response {
    match result {
        Ok(answer) => Json(answer).into_response(),
        Err(status) if status.code() == Code::Unavailable => {
            refusal(StatusCode::SERVICE_UNAVAILABLE, status.message())
        }
        Err(status) => refusal(StatusCode::BAD_REQUEST, status.message()),
    }
}

async fn states(State(node): Node) -> Response {
    answer(doors::list_states(&node.states).await)
}

async fn ready(State(node): Node) -> impl IntoResponse {
    match node.ready.load(Relaxed) {
        true => (StatusCode::OK, "ready\n"),
        false => (StatusCode::SERVICE_UNAVAILABLE, "stopping\n"),
    }
}

async fn metrics(State(node): Node) -> Response {
    match node.telemetry.metrics.render() {
        Ok(text) => ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], text).into_response(),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()).into_response(),
    }
}

/// Asks no peer, so that it is always quick.
async fn status(State(node): Node) -> impl IntoResponse {
    let (stats, members) = (node.cache.stats(), node.members());
    let members = members.into_iter().map(|member| {
        let address = Some(member.address).filter(|address| !address.is_empty());
        json!({"name": member.name, "state": member.state, "address": address, "capacity_bytes": member.capacity_bytes})
    });
    Json(json!({
        "name": node.cache.member().name.as_str(),
        "version": env!("CARGO_PKG_VERSION"),
        "members": members.collect::<Vec<_>>(),
        "objects": stats.objects,
        "used_bytes": stats.used.bytes(),
        "memory_bytes": stats.memory_used.bytes(),
        "config_problem": *node.config_problem.lock(),
        "disk_problem": stats.disk_problem,
    }))
}

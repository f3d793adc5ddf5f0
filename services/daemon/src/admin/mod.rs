//! The admin address: probes, metrics, the admin API and the dashboard.

mod guard;

use std::{fmt::Display, sync::Arc};

use axum::{
    Json, Router,
    body::Bytes,
    extract::{DefaultBodyLimit, Query, State, rejection::QueryRejection},
    middleware,
    response::{IntoResponse, Response},
    routing::{MethodRouter, get, post},
};
use cloudlet_core::{Cache, vm_state::States};
use cloudlet_proto::v1::{GetHealthResponse, LedgerRequest, StatusResponse};
use http::{HeaderMap, StatusCode, header};
use hyper_util::service::TowerToHyperService;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tonic::{Code, Status};

use crate::{
    config::LiveSecret,
    net::Handler,
    pipeline::Pipeline,
    site::{Accounts, Attendance, Inspector, PurgeError, Purger, Uplink},
    telemetry::{NodeState, Telemetry},
    wire,
};

const MAX_BODY: usize = 128 * 1024;

/// The dashboard runs no code but its own, calls nobody else, and cannot be framed.
const PAGE_POLICY: &str =
    "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

/// The parts that the admin address shows or drives.
pub(crate) struct Admin {
    pub(crate) state: Arc<NodeState>,
    pub(crate) telemetry: Arc<Telemetry>,
    pub(crate) cache: Arc<Cache>,
    pub(crate) states: Arc<States>,
    pub(crate) pipeline: Arc<Pipeline>,
    pub(crate) inspector: Arc<Inspector>,
    pub(crate) attendance: Arc<Attendance>,
    pub(crate) accounts: Arc<Accounts>,
    pub(crate) purger: Arc<Purger>,
    pub(crate) uplink: Arc<Uplink>,
}

type Shared = State<Arc<Admin>>;

pub(crate) fn handler(admin: Admin, token: LiveSecret) -> impl Handler<axum::body::Body> {
    let script = |text| asset("text/javascript; charset=utf-8", text);
    let router = Router::new()
        .route("/api/v1/status", get(status))
        .route("/api/v1/site", get(site))
        .route("/api/v1/link", get(link))
        .route("/api/v1/explain", get(explain))
        .route("/api/v1/states", get(states))
        .route("/api/v1/ledger", get(ledger))
        .route("/api/v1/purge", post(purge).layer(DefaultBodyLimit::max(MAX_BODY)))
        .route_layer(middleware::from_fn_with_state(token, guard::guard))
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
        .route("/link.js", script(include_str!("dashboard/link.js")))
        .route("/show.js", script(include_str!("dashboard/show.js")))
        .with_state(Arc::new(admin));
    TowerToHyperService::new(router)
}

fn asset(kind: &'static str, text: &'static str) -> MethodRouter<Arc<Admin>> {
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

async fn purge(State(admin): Shared, body: Bytes) -> Response {
    // Whatever its content type, since curl calls any body a form. PowerShell adds a byte-order mark.
    let json = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&body);
    let purge = match serde_json::from_slice(json) {
        Ok(purge) => purge,
        Err(error) => return refusal(StatusCode::BAD_REQUEST, format!("bad purge: {error}")),
    };
    let confirmation = match admin.purger.purge(purge).await {
        Ok(confirmation) => confirmation,
        Err(error @ PurgeError::Route(_)) => return refusal(StatusCode::BAD_REQUEST, error),
        Err(error @ PurgeError::TooMany) => return refusal(StatusCode::TOO_MANY_REQUESTS, error),
    };
    let is_complete = confirmation.unreachable.is_empty();
    let status = if is_complete { StatusCode::OK } else { StatusCode::ACCEPTED };
    (status, Json(confirmation)).into_response()
}

#[derive(Deserialize)]
struct Subject {
    url: String,
}

async fn explain(
    State(admin): Shared,
    subject: Result<Query<Subject>, QueryRejection>,
) -> Response {
    let Ok(Query(Subject { url })) = subject else {
        return refusal(StatusCode::BAD_REQUEST, "expected ?url=URL");
    };
    match admin.pipeline.accept_url_or_path(&url, HeaderMap::new()) {
        Ok(request) => Json(admin.inspector.explain(&request.into_request()).await).into_response(),
        Err(rejection) => refusal(StatusCode::BAD_REQUEST, rejection),
    }
}

async fn site(State(admin): Shared) -> impl IntoResponse {
    #[derive(Serialize)]
    struct Site {
        #[serde(flatten)]
        status: StatusResponse,
        #[serde(flatten)]
        health: GetHealthResponse,
    }
    Json(Site { status: admin.inspector.status().await, health: admin.attendance.health() })
}

async fn link(State(admin): Shared) -> impl IntoResponse {
    Json(admin.uplink.describe().await)
}

async fn ledger(State(admin): Shared, Query(request): Query<LedgerRequest>) -> Response {
    answer(admin.accounts.site_ledger(request).await)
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

async fn states(State(admin): Shared) -> Response {
    answer(wire::states::list(&admin.states).await)
}

async fn ready(State(admin): Shared) -> impl IntoResponse {
    match () {
        () if admin.state.is_stopping() => (StatusCode::SERVICE_UNAVAILABLE, "stopping\n"),
        () if admin.state.is_leaving() => (StatusCode::SERVICE_UNAVAILABLE, "drained\n"),
        () => (StatusCode::OK, "ready\n"),
    }
}

async fn metrics(State(admin): Shared) -> Response {
    match admin.telemetry.metrics.render() {
        Ok(text) => ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], text).into_response(),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()).into_response(),
    }
}

/// Asks no peer, so that it is always quick.
async fn status(State(admin): Shared) -> impl IntoResponse {
    let stats = admin.cache.stats();
    let members = admin.inspector.members().into_iter().map(|member| {
        let address = Some(member.address).filter(|address| !address.is_empty());
        json!({"name": member.name, "state": member.state, "address": address, "capacity_bytes": member.capacity_bytes})
    });
    let health = admin.attendance.health();
    let open_states = admin.states.open_here().into_iter().map(wire::states::progress);
    Json(json!({
        "name": admin.cache.member().name.as_str(),
        "version": env!("CARGO_PKG_VERSION"),
        "members": members.collect::<Vec<_>>(),
        "missing": health.missing,
        "leaving": health.leaving,
        "short_of_copies": health.short_of_copies,
        "open_states": open_states.collect::<Vec<_>>(),
        "objects": stats.objects,
        "used_bytes": stats.used.bytes(),
        "memory_bytes": stats.memory_used.bytes(),
        "config_problem": admin.state.config_problem(),
        "disk_problem": stats.disk_problem,
        "link": admin.uplink.own(),
    }))
}

//! The origin of a simulated site, whose bodies say which object and version they are.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
    time::Duration,
};

use axum::{
    Router,
    body::Body,
    extract::{Path, State},
    routing::get,
};
use bytes::Bytes;
use cloudlet_core::{ByteRange, limits::TransferMemory};
use futures_util::{StreamExt, stream};
use http::{HeaderMap, Response};
use hyper_util::service::TowerToHyperService;
use tokio::time::sleep;

use super::world::cloud_clock;
use crate::net::{self, Shutdown, socket::TcpListener};

/// The size of each object, and its lifetime in seconds. The last has two slices.
pub(super) const OBJECTS: [(usize, u32); 6] =
    [(24, 86_400), (24, 2), (3000, 86_400), (3000, 86_400), (70_000, 86_400), (1_100_000, 86_400)];

#[derive(Clone, Default)]
pub(super) struct Cloud(Arc<[AtomicU32; OBJECTS.len()]>);

pub(super) fn content(object: usize, version: u32) -> Bytes {
    let unit = format!("{object}:{version};");
    let size = OBJECTS[object].0;
    Bytes::from(unit.repeat(size / unit.len() + 1)).slice(..size)
}

impl Cloud {
    pub(super) fn version(&self, object: usize) -> u32 {
        self.0[object].load(Relaxed)
    }

    pub(super) fn update(&self, object: usize) {
        self.0[object].fetch_add(1, Relaxed);
    }

    pub(super) async fn serve(self) -> turmoil::Result {
        let endless = async || {
            let piece = Bytes::from(vec![0; 64 * 1024]);
            (
                [("cache-control", "no-store")],
                Body::from_stream(stream::repeat(piece).map(Ok::<_, std::io::Error>)),
            )
        };
        let feed = async || {
            let lines = stream::repeat(Bytes::from("news\n".repeat(100))).then(async |line| {
                sleep(Duration::from_millis(200)).await;
                Ok::<_, std::io::Error>(line)
            });
            ([("cache-control", "max-age=1")], Body::from_stream(lines))
        };
        let app = Router::new()
            .route("/feed", get(feed))
            .route("/{object}", get(object))
            .route("/endless", get(endless))
            .route("/silent/{any}", axum::routing::any(std::future::pending::<()>))
            .with_state(self);
        let listener = TcpListener::bind("0.0.0.0:80").await?;
        let shutdown = Shutdown::default();
        net::serve(
            listener,
            None,
            net::Clients::OfTheNode,
            move |_| TowerToHyperService::new(app.clone()),
            &TransferMemory::new(TransferMemory::DEFAULT),
            &shutdown,
        );
        std::future::pending().await
    }
}

async fn object(
    State(cloud): State<Cloud>,
    Path(object): Path<usize>,
    asked: HeaderMap,
) -> Response<Body> {
    let version = cloud.version(object);
    let (size, lifetime) = OBJECTS[object];
    let etag = format!("\"{version}\"");
    let body = content(object, version);
    let head = Response::builder()
        .header("cache-control", format!("max-age={lifetime}"))
        .header("date", httpdate::fmt_http_date(cloud_clock()))
        .header("surrogate-key", format!("tag-{object}"))
        .header("etag", &etag);
    let range =
        asked.get("range").and_then(ByteRange::parse).and_then(|range| range.within(size as u64));
    let reply = match range {
        _ if asked.get("if-none-match").is_some_and(|held| *held == etag) => {
            head.status(304).body(Body::empty())
        }
        Some(part) => head
            .status(206)
            .header("content-range", format!("bytes {}-{}/{size}", part.start, part.end - 1))
            .body(body.slice(part.start as usize..part.end as usize).into()),
        None => head.body(body.into()),
    };
    reply.unwrap()
}

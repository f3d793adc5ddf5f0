//! The fallback: plain HTTP or HTTPS, straight to the origin.

use std::{pin::pin, time::Duration};

use bytes::Bytes;
use http::Request;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::{
    client::legacy::{Client, connect::HttpConnector},
    rt::{TokioExecutor, TokioTimer},
};
use parking_lot::Mutex;
use rustls::RootCertStore;
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

use crate::{
    Error, Source,
    error::{root_cause, silent},
    outgoing::{Kind, Outgoing},
    tls,
    transfer::{Piece, Pieces, Transfer},
};

/// After a change of network, how long a body may pause before it counts as stalled.
const AFTER_CHANGE: Duration = Duration::from_millis(250);

/// As many header lines as a cloudlet takes from an origin.
const MAX_REPLY_LINES: usize = 1000;

type Pool = Client<HttpsConnector<HttpConnector>, Full<Bytes>>;

pub(crate) struct Cloud {
    /// Made on first use: loading the trusted roots takes time, and most clients never need them.
    pool: Mutex<Option<Pool>>,
    extra_roots: RootCertStore,
    max_silence: Duration,
    idle_timeout: Duration,
    /// Changes when the device joins or leaves a network.
    network: watch::Sender<()>,
}

impl Cloud {
    pub(crate) fn new(
        extra_roots: RootCertStore,
        max_silence: Duration,
        idle_timeout: Duration,
    ) -> Self {
        Self {
            pool: Mutex::default(),
            extra_roots,
            max_silence,
            idle_timeout,
            network: watch::Sender::new(()),
        }
    }

    /// Drops the connections, which may have died with the network that they were on.
    pub(crate) fn start_over(&self) {
        self.pool.lock().take();
        self.network.send_replace(());
    }

    pub(crate) async fn send(&self, request: &Outgoing) -> Result<Transfer, Error> {
        let mut network = self.network.subscribe();
        let may_repeat = !matches!(request.kind, Kind::Once(_));
        let mut may_retry = may_repeat;
        let reply = loop {
            let mut call = Request::new(Full::new(request.body.clone()));
            *call.method_mut() = request.method();
            *call.uri_mut() = request.url.clone();
            *call.headers_mut() = request.headers.clone();
            // The pool tries a request again only if no byte of it was written.
            let reply = self.pool.lock().get_or_insert_with(|| self.new_pool()).request(call);
            tokio::select! {
                biased;
                reply = timeout(self.max_silence, reply) => match reply {
                    // The server may have closed a pooled connection just as it was reused.
                    Ok(Err(error)) if !error.is_connect() && std::mem::take(&mut may_retry) => {}
                    reply => break reply,
                },
                _ = network.changed(), if may_repeat => {}
            }
        };
        let host = || {
            let host = request.url.host().unwrap_or_default();
            let port = request.url.port();
            port.map_or_else(|| host.into(), |port| format!("{host}:{port}"))
        };
        let reply = reply
            .map_err(|_| Error::Unreachable { host: host(), cause: silent(self.max_silence) })?;
        let reply = reply.map_err(|error| match root_cause(&error) {
            cause if matches!(cause.downcast_ref(), Some(rustls::Error::InvalidCertificate(_))) => {
                Error::Untrusted { host: host(), cause: cause.to_string() }
            }
            cause => Error::Unreachable { host: host(), cause: cause.to_string() },
        });
        let (head, body) = reply?.into_parts();
        let body = pieces(body, self.max_silence, network);
        Ok(Transfer {
            status: head.status,
            headers: head.headers,
            source: Source::Direct,
            why_direct: None,
            body,
        })
    }

    fn new_pool(&self) -> Pool {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(self.max_silence / 2));
        let connector = HttpsConnectorBuilder::new()
            .with_tls_config(tls::for_cloud(&self.extra_roots))
            .https_or_http()
            .enable_all_versions()
            .wrap_connector(tcp);
        let mut pool = Client::builder(TokioExecutor::new());
        // Pings find a shared connection that has died, and are sent only while it is in use.
        pool.timer(TokioTimer::new())
            .http2_keep_alive_interval(self.max_silence / 3)
            .http2_keep_alive_timeout(self.max_silence / 3);
        pool.http1_max_headers(MAX_REPLY_LINES);
        pool.pool_timer(TokioTimer::new()).pool_idle_timeout(self.idle_timeout).build(connector)
    }
}

fn pieces(mut body: Incoming, max_silence: Duration, mut network: watch::Receiver<()>) -> Pieces {
    Box::pin(async_stream::try_stream! {
        let mut has_network_changed = false;
        loop {
            let mut next = pin!(timeout(max_silence, body.frame()));
            let stall = async {
                if !has_network_changed {
                    network.changed().await.ok()?;
                    has_network_changed = true;
                }
                sleep(AFTER_CHANGE).await;
                Some(())
            };
            let frame = tokio::select! {
                biased;
                frame = &mut next => Some(frame),
                Some(()) = stall => None,
            };
            let frame = match frame {
                Some(frame) => frame,
                None => {
                    has_network_changed = false;
                    yield Piece::Stalled;
                    next.await
                }
            };
            let Some(frame) = frame.map_err(|_| silent(max_silence))? else { break };
            let data = frame.map_err(|error| root_cause(&error).to_string())?.into_data();
            if let Ok(data) = data && !data.is_empty() {
                yield Piece::Data(data);
            }
        }
    })
}

//! Sheds the requests that a client has no room for, and tells when its connection is idle.

use std::{
    convert::Infallible,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use cloudlet_core::limits::{Holder, Place, TransferMemory};
use futures_util::{FutureExt, future};
use http::{HeaderValue, Request, Response, StatusCode, header};
use http_body::Body;
use http_body_util::{Either, Full};
use hyper::{body::Incoming, service::service_fn};
use tokio::time::sleep;
use tonic::Status;

use super::{BoxError, CLIENT_TIMEOUT, Handler, PROXY_STATUS, outgoing::Outgoing};

/// The limit for each listening address. A request counts until its reply has been sent.
pub(super) const MAX_REQUESTS: usize = if cfg!(test) { 256 } else { 16 * 1024 };

/// An idle connection is looked at so often within its timeout.
const LOOKS: u32 = 5;

type Admitted<B> = Outgoing<Either<B, Full<Bytes>>>;

/// The requests of one connection.
pub(super) struct Requests {
    /// The share of the client's address.
    share: Arc<Holder>,
    memory: Arc<TransferMemory>,
    begun: AtomicU64,
    ended: AtomicU64,
}

/// One of them, until it is dropped.
pub(super) struct UnderWay {
    requests: Arc<Requests>,
    _place: Place,
}

impl Requests {
    pub(super) fn new(share: Arc<Holder>, memory: Arc<TransferMemory>) -> Arc<Self> {
        Arc::new(Self { share, memory, begun: 0.into(), ended: 0.into() })
    }

    pub(super) fn memory(&self) -> &Arc<TransferMemory> {
        &self.memory
    }

    pub(super) fn has_had_any(&self) -> bool {
        self.begun.load(Relaxed) > 0
    }

    /// Returns once none has been under way for [`CLIENT_TIMEOUT`], or a little longer.
    pub(super) async fn idle(&self) {
        let mut quiet_looks = 0;
        while quiet_looks < LOOKS {
            let ended = self.ended.load(Relaxed);
            sleep(CLIENT_TIMEOUT / LOOKS).await;
            quiet_looks = if self.begun.load(Relaxed) == ended { quiet_looks + 1 } else { 0 };
        }
    }

    fn begin(self: &Arc<Self>) -> Option<UnderWay> {
        let _place = self.share.take()?;
        self.begun.fetch_add(1, Relaxed);
        Some(UnderWay { requests: self.clone(), _place })
    }
}

impl UnderWay {
    pub(super) fn memory(&self) -> &Arc<TransferMemory> {
        &self.requests.memory
    }
}

impl Drop for UnderWay {
    fn drop(&mut self) {
        self.requests.ended.fetch_add(1, Relaxed);
    }
}

/// `handler`, for as long as there is room for the `requests`.
pub(super) fn within<B: Body<Data = Bytes, Error: Into<BoxError>> + Send + Unpin + 'static>(
    requests: Arc<Requests>,
    handler: impl Handler<B>,
) -> impl Handler<Admitted<B>> {
    service_fn(move |request: Request<Incoming>| match requests.begin() {
        Some(under_way) => handler
            .call(request)
            .map(|Ok(reply)| {
                Ok(reply.map(|body| Outgoing::new(Either::Left(body), Some(under_way))))
            })
            .left_future(),
        None => {
            let refusal = refusal(&request).map(|text| Outgoing::new(Either::Right(text), None));
            future::ok::<_, Infallible>(refusal).right_future()
        }
    })
}

fn refusal(request: &Request<Incoming>) -> Response<Full<Bytes>> {
    let why = format!(
        "this address has its share of the {MAX_REQUESTS} requests that the node takes at a time"
    );
    let kind = request.headers().get(header::CONTENT_TYPE);
    if kind.is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc")) {
        return Status::resource_exhausted(why).into_http();
    }
    let mut refusal = Response::new(format!("cloudlet: {why}\n").into());
    *refusal.status_mut() = StatusCode::SERVICE_UNAVAILABLE;
    refusal.headers_mut().insert(header::RETRY_AFTER, HeaderValue::from_static("1"));
    let own = HeaderValue::from_static("cloudlet; error=connection_limit_reached");
    refusal.headers_mut().insert(PROXY_STATUS, own);
    refusal
}

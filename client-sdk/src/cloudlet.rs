//! One cloudlet: the channel to it, and whether it is worth asking.

use std::{
    error::Error as _,
    sync::{Mutex, OnceLock, PoisonError},
    time::Duration,
};

use cloudlet_proto::{
    MAX_DATA, decode_headers,
    v1::{self, GetRequest, GetResponse, cache_service_client::CacheServiceClient},
};
use futures_util::{StreamExt, TryStreamExt, future::ready, stream};
use http::{StatusCode, Uri};
use tokio::time::{Instant, timeout};
use tonic::{
    Streaming,
    transport::{Channel, Endpoint},
};

use crate::{Error, Reply, Source, error::root_cause};

/// For how long a cloudlet that did not answer is left alone.
const REST: Duration = Duration::from_secs(5);

/// While a call is open, pings find a cloudlet that has gone. An idle client sends none.
const PING_AFTER: Duration = Duration::from_secs(1);
const PING_TIMEOUT: Duration = Duration::from_secs(2);

/// A ping may queue behind the bytes of a transfer.
const BULK_PING_TIMEOUT: Duration = Duration::from_secs(20);

const BULK_WINDOW: u32 = 8 << 20;

/// Large enough that bodies which the app has not read do not hold up the others.
const CONNECTION_WINDOW: u32 = 1 << 30;

#[derive(Debug)]
pub(crate) struct Cloudlet {
    endpoint: Endpoint,
    /// Made on first use, since a channel needs a runtime and building a client should not.
    channel: OnceLock<Channel>,
    failed_at: Mutex<Option<Instant>>,
}

impl Cloudlet {
    pub(crate) fn new(address: &str) -> Result<Self, Error> {
        let bare = address.trim().trim_start_matches("http://").trim_end_matches('/');
        let is_address =
            |uri: &Uri| uri.port().is_some() && uri.host() != Some("") && uri.path() == "/";
        let uri = format!("http://{bare}").parse().ok().filter(is_address);
        let endpoint = Endpoint::from(uri.ok_or_else(|| Error::InvalidAddress(address.into()))?)
            .connect_timeout(REST)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .http2_keep_alive_interval(PING_AFTER)
            .keep_alive_timeout(PING_TIMEOUT);
        Ok(Self { endpoint, channel: OnceLock::new(), failed_at: Mutex::new(None) })
    }

    pub(crate) fn is_resting(&self) -> bool {
        self.failed_at
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .is_some_and(|at| at.elapsed() < REST)
    }

    pub(crate) fn rest(&self) {
        *self.failed_at.lock().unwrap_or_else(PoisonError::into_inner) = Some(Instant::now());
    }

    /// A connection of its own, for a transfer that is long and must not hold up gets.
    pub(crate) async fn bulk_channel(&self) -> Result<Channel, String> {
        let endpoint = self
            .endpoint
            .clone()
            .max_frame_size(MAX_DATA as u32)
            .initial_stream_window_size(BULK_WINDOW)
            .keep_alive_timeout(BULK_PING_TIMEOUT);
        endpoint.connect().await.map_err(|error| {
            self.rest();
            let address = self.endpoint.uri().authority().map_or("", |at| at.as_str());
            format!("cannot reach the node at {address}: {}", root_cause(&error))
        })
    }

    /// Starts a get. `None` unless the cloudlet takes it on within `deadline`.
    pub(crate) async fn start(
        &self,
        request: GetRequest,
        deadline: Duration,
    ) -> Option<Streaming<GetResponse>> {
        let channel = self.channel.get_or_init(|| self.endpoint.connect_lazy());
        match timeout(deadline, CacheServiceClient::new(channel.clone()).get(request)).await {
            Ok(Ok(call)) => return Some(call.into_inner()),
            // A status without a source came from the cloudlet, which is well but has no route.
            Ok(Err(status)) if status.source().is_none() => {}
            _ => self.rest(),
        }
        None
    }
}

/// The reply that a started get brings. `None` if it fails before its head has come.
pub(crate) async fn receive(mut call: Streaming<GetResponse>) -> Option<Reply> {
    let GetResponse { head, data } = call.message().await.ok()??;
    let head = head?;
    let source = match head.source() {
        v1::Source::Local => Source::Local,
        v1::Source::Peer => Source::Peer,
        v1::Source::Stale => Source::Stale,
        v1::Source::Origin | v1::Source::Unspecified => Source::Origin,
    };
    let rest = call
        .map_ok(|piece| piece.data)
        .map_err(|status| Error::Interrupted(status.message().into()));
    Some(Reply {
        status: StatusCode::from_u16(head.status.try_into().ok()?).ok()?,
        headers: decode_headers(head.headers).ok()?,
        source,
        body: stream::iter([Ok(data)])
            .chain(rest)
            .try_filter(|data| ready(!data.is_empty()))
            .boxed(),
    })
}

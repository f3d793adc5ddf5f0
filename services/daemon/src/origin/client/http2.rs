//! A connection that carries many requests at once, with windows that fit its path.
//!
//! This uses h2 itself, since hyper can neither resize a window nor send a ping when asked to.

use std::{
    future::poll_fn,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
    task::{Context, Poll, Waker, ready},
};

use bytes::Bytes;
use cloudlet_core::limits::TransferMemory;
use h2::{
    Ping, PingPong, Reason, RecvStream, SendStream,
    client::{Builder, SendRequest},
};
use http::{HeaderMap, Method, Request, Response, header};
use http_body::{Body, Frame};
use http_body_util::BodyExt;
use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use super::{
    dialer::Io,
    stream_window::{LEAST_WINDOW, StreamWindow},
};
use crate::{
    net::{BUFFER, BoxError},
    origin::{errors::SendError, schedule::Flow, upload::RequestBody},
};

/// Origins allow about 100 streams on a connection.
const MAX_STREAMS: usize = 64;

/// A stream that has stalled must not use up the connection's share.
const CONNECTION_WINDOW: u32 = 1 << 30;

pub(super) struct Http2 {
    sender: Mutex<SendRequest<Bytes>>,
    pings: Mutex<Option<PingPong>>,
    stream_window: Arc<AtomicU32>,
}

impl Http2 {
    pub(super) async fn start(
        stream: impl Io,
        flow: Arc<Flow>,
        memory: Arc<TransferMemory>,
    ) -> Result<Self, h2::Error> {
        let mut builder = Builder::new();
        builder.initial_window_size(LEAST_WINDOW).initial_connection_window_size(CONNECTION_WINDOW);
        builder.max_header_list_size(BUFFER as u32).initial_max_send_streams(MAX_STREAMS);
        let (sender, mut driver) = builder.enable_push(false).handshake(stream).await?;
        let pings = driver.ping_pong();
        let mut window = StreamWindow::new(flow.base_rtt(), Instant::now());
        let stream_window = Arc::new(AtomicU32::new(LEAST_WINDOW));
        let in_force = stream_window.clone();
        tokio::spawn(poll_fn(move |context| {
            // This fails while an earlier size is unacknowledged, and is then tried again.
            if let Some(wanted) = window.larger_size(flow.received(), Instant::now())
                && let Some(size) = window.within(wanted, memory.headroom(), flow.requests())
                && driver.set_initial_window_size(size).is_ok()
            {
                window.set_size(size);
                in_force.store(size, Relaxed);
            }
            Pin::new(&mut driver).poll(context)
        }));
        Ok(Self { sender: sender.into(), pings: pings.into(), stream_window })
    }

    /// Whether it has ended, or the origin has said that it takes no more requests.
    pub(super) fn is_closed(&self) -> bool {
        let mut sender = self.sender.lock().clone();
        matches!(sender.poll_ready(&mut Context::from_waker(Waker::noop())), Poll::Ready(Err(_)))
    }

    pub(super) fn stream_window(&self) -> u32 {
        self.stream_window.load(Relaxed)
    }

    pub(super) fn max_streams(&self) -> usize {
        self.sender.lock().current_max_send_streams().clamp(1, MAX_STREAMS)
    }

    /// Asks the origin for a sign of life.
    pub(super) fn ping(&self) {
        if let Some(pings) = &mut *self.pings.lock() {
            // Only one ping can be out, so the answer to the last is taken first.
            _ = pings.poll_pong(&mut Context::from_waker(Waker::noop()));
            _ = pings.send_ping(Ping::opaque());
        }
    }

    pub(super) async fn send(
        &self,
        request: Request<RequestBody>,
    ) -> Result<Response<Http2Body>, SendError> {
        let (mut head, body) = request.into_parts();
        strip_connection_headers(&mut head.headers);
        let may_have_body =
            ![Method::GET, Method::HEAD, Method::DELETE, Method::OPTIONS].contains(&head.method);
        if let Some(length) = body.size_hint().exact().filter(|&it| it > 0 || may_have_body) {
            head.headers.entry(header::CONTENT_LENGTH).or_insert(length.into());
        }
        let is_empty = body.is_end_stream();
        let mut sender = self.sender.lock().clone();
        let sent = sender.send_request(Request::from_parts(head, ()), is_empty);
        let (reply, stream) = sent.map_err(SendError::unsent)?;
        let upload =
            (!is_empty).then(|| AbortOnDropHandle::new(tokio::spawn(upload(body, stream))));
        let reply = reply.await.map_err(SendError::broken)?;
        // An origin may answer first, and read on.
        _ = upload.map(AbortOnDropHandle::detach);
        Ok(reply.map(|stream| Http2Body { stream }))
    }
}

/// HTTP/2 forbids these (RFC 9113, 8.2.2).
fn strip_connection_headers(headers: &mut HeaderMap) {
    let takes_trailers = headers.get(header::TE).filter(|&it| it == "trailers").cloned();
    for name in ["connection", "keep-alive", "proxy-connection", "transfer-encoding", "te"] {
        headers.remove(name);
    }
    headers.extend(takes_trailers.map(|value| (header::TE, value)));
}

async fn upload(body: RequestBody, mut stream: SendStream<Bytes>) {
    if pipe(body, &mut stream).await.is_err() {
        stream.send_reset(Reason::CANCEL);
    }
}

/// Reads the next piece of `body` only once the origin has room for some of the last.
async fn pipe(mut body: RequestBody, stream: &mut SendStream<Bytes>) -> Result<(), BoxError> {
    while let Some(frame) = body.frame().await {
        match frame?.into_data() {
            Ok(data) if body.is_end_stream() => return Ok(stream.send_data(data, true)?),
            Ok(data) => stream.send_data(data, false)?,
            Err(frame) => {
                return Ok(stream.send_trailers(frame.into_trailers().unwrap_or_default())?);
            }
        }
        stream.reserve_capacity(1);
        while stream.capacity() == 0 {
            poll_fn(|context| stream.poll_capacity(context))
                .await
                .ok_or("the stream has ended")??;
        }
        // A byte that stayed reserved while the client is slow could hold up other streams.
        stream.reserve_capacity(0);
    }
    Ok(stream.send_data(Bytes::new(), true)?)
}

pub(in crate::origin) struct Http2Body {
    stream: RecvStream,
}

impl Body for Http2Body {
    type Data = Bytes;
    type Error = h2::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, h2::Error>>> {
        let frame = match ready!(self.stream.poll_data(context)) {
            Some(Ok(data)) => {
                _ = self.stream.flow_control().release_capacity(data.len());
                Ok(Some(Frame::data(data)))
            }
            Some(Err(error)) => Err(error),
            None => ready!(self.stream.poll_trailers(context)).map(|it| it.map(Frame::trailers)),
        };
        Poll::Ready(frame.transpose())
    }

    fn is_end_stream(&self) -> bool {
        self.stream.is_end_stream()
    }
}

//! A connection that carries one request at a time.

use std::future::poll_fn;

use http::{HeaderValue, Request, Response, StatusCode, Uri, header};
use hyper::{
    body::Incoming,
    client::conn::http1::{Builder, SendRequest},
};
use hyper_util::{client::proxy::matcher::Intercept, rt::TokioIo};
use parking_lot::Mutex;

use super::{dialer::Io, proxy};
use crate::{
    net::{BUFFER, MAX_REPLY_LINES},
    origin::{errors::SendError, upload::RequestBody},
};

pub(super) struct Http1 {
    sender: Mutex<SendRequest<RequestBody>>,
    /// Set if the other end is a proxy, which is told whole URLs.
    proxy: Option<Intercept>,
}

impl Http1 {
    pub(super) async fn start(stream: impl Io, proxy: Option<Intercept>) -> hyper::Result<Self> {
        let mut builder = Builder::new();
        builder.preserve_header_case(true).title_case_headers(true);
        builder.max_buf_size(BUFFER).max_headers(MAX_REPLY_LINES);
        builder.allow_obsolete_multiline_headers_in_responses(true);
        builder.allow_spaces_after_header_name_in_responses(true);
        let (sender, driver) = builder.handshake(TokioIo::new(stream)).await?;
        tokio::spawn(driver.with_upgrades());
        Ok(Self { sender: sender.into(), proxy })
    }

    pub(super) fn is_closed(&self) -> bool {
        self.sender.lock().is_closed()
    }

    pub(super) fn is_ready(&self) -> bool {
        self.sender.lock().is_ready()
    }

    /// Waits until the last exchange is over. False if the connection has ended with it.
    pub(super) async fn becomes_ready(&self) -> bool {
        poll_fn(|context| self.sender.lock().poll_ready(context)).await.is_ok()
    }

    pub(super) async fn send(
        &self,
        mut request: Request<RequestBody>,
    ) -> Result<Response<Incoming>, SendError> {
        if let Some(host) = host_header(request.uri()) {
            request.headers_mut().entry(header::HOST).or_insert(host);
        }
        match &self.proxy {
            None => {
                let path = request.uri().path_and_query().cloned();
                *request.uri_mut() = path.map(Uri::from).unwrap_or_default();
            }
            Some(proxy) => request
                .headers_mut()
                .extend(proxy.basic_auth().map(|it| (header::PROXY_AUTHORIZATION, it.clone()))),
        }
        let reply = self.sender.lock().send_request(request);
        match (reply.await.map_err(SendError::broken)?, &self.proxy) {
            // The proxy's challenge is for this node, and no client could answer it.
            (reply, Some(proxy)) if reply.status() == StatusCode::PROXY_AUTHENTICATION_REQUIRED => {
                let cause = format!("it answered {}", reply.status());
                Err(SendError::unreachable(proxy::failure(proxy, &cause)))
            }
            (reply, _) => Ok(reply),
        }
    }
}

fn host_header(uri: &Uri) -> Option<HeaderValue> {
    let is_default = matches!(
        (uri.scheme_str(), uri.port_u16()),
        (Some("http"), Some(80)) | (Some("https"), Some(443))
    );
    let authority = uri.authority()?;
    if is_default { authority.host() } else { authority.as_str() }.try_into().ok()
}

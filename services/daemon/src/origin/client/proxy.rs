//! Tunnels through an HTTP proxy.

use std::fmt;

use bytes::Bytes;
use http::{Request, header, uri::Authority};
use http_body_util::Empty;
use hyper::client::conn::http1;
use hyper_util::{client::proxy::matcher::Intercept, rt::TokioIo};

use super::dialer::Io;
use crate::{net::BoxError, origin::errors::host};

/// Has the `proxy` at the other end of `stream` connect it to an HTTPS `origin`.
pub(super) async fn tunnel(
    stream: impl Io,
    proxy: &Intercept,
    origin: &Authority,
) -> Result<impl Io, BoxError> {
    let target = format!("{}:{}", origin.host(), origin.port_u16().unwrap_or(443));
    let mut request =
        Request::connect(&target).header(header::HOST, &target).body(Empty::<Bytes>::new())?;
    let credentials = proxy.basic_auth().map(|it| (header::PROXY_AUTHORIZATION, it.clone()));
    request.headers_mut().extend(credentials);

    let (mut sender, driver) =
        http1::Builder::new().title_case_headers(true).handshake(TokioIo::new(stream)).await?;
    tokio::spawn(driver.with_upgrades());
    let reply = sender.send_request(request).await.map_err(|error| failure(proxy, &error))?;
    if !reply.status().is_success() {
        return Err(failure(proxy, &format_args!("it answered {}", reply.status())));
    }
    Ok(TokioIo::new(hyper::upgrade::on(reply).await?))
}

pub(super) fn failure(proxy: &Intercept, cause: &dyn fmt::Display) -> BoxError {
    format!("the proxy {}: {cause}", host(proxy.uri())).into()
}

//! Connections that an origin signs in.
//!
//! With NTLM and Negotiate, an origin takes every later request on a connection for the same user's,
//! whatever its headers. So such a connection is never pooled. It belongs to the one connection of
//! the client that signed in, and ends with that.

use std::collections::HashMap;

use http::{HeaderMap, Request, Response, Uri, header, uri::Authority};
use hyper::{
    body::Incoming,
    client::conn::http1::{self, SendRequest},
};
use hyper_rustls::HttpsConnector;
use tokio::sync::Mutex;
use tower::ServiceExt;

use super::{client::Connector, errors::SendError, upload::RequestBody};
use crate::net::{BUFFER, MAX_REPLY_LINES};

const SCHEMES: [&str; 4] = ["ntlm", "negotiate", "nego2", "kerberos"];

/// Whether a request with these headers may sign its connection in.
pub(crate) fn signs_in(headers: &HeaderMap) -> bool {
    headers.get_all(header::AUTHORIZATION).iter().any(|value| {
        let scheme = value.as_bytes().split(u8::is_ascii_whitespace).next().unwrap_or_default();
        SCHEMES.iter().any(|known| scheme.eq_ignore_ascii_case(known.as_bytes()))
    })
}

/// One client's connections, by origin.
#[derive(Default)]
pub(crate) struct OwnConnections(Mutex<HashMap<Option<Authority>, SendRequest<RequestBody>>>);

impl OwnConnections {
    pub(super) async fn send(
        &self,
        mut request: Request<RequestBody>,
        connector: HttpsConnector<Connector>,
    ) -> Result<Response<Incoming>, SendError> {
        let uri = std::mem::take(request.uri_mut());
        *request.uri_mut() = uri.path_and_query().cloned().map(Uri::from).unwrap_or_default();
        if let Some(Ok(host)) = uri.authority().map(|host| host.as_str().try_into()) {
            request.headers_mut().entry(header::HOST).or_insert(host);
        }

        let origin = uri.authority().cloned();
        let mut all = self.0.lock().await;
        let mut open = all.remove(&origin);
        if let Some(connection) = &mut open
            && connection.ready().await.is_err()
        {
            open = None;
        }
        let mut connection = match open {
            Some(connection) => connection,
            None => connect(connector, uri).await?,
        };
        let reply = connection.send_request(request).await.map_err(SendError::broken)?;
        all.insert(origin, connection);
        Ok(reply)
    }
}

async fn connect(
    connector: HttpsConnector<Connector>,
    uri: Uri,
) -> Result<SendRequest<RequestBody>, SendError> {
    let stream = connector.oneshot(uri).await.map_err(SendError::unreachable)?;
    let mut builder = http1::Builder::new();
    builder.preserve_header_case(true).title_case_headers(true);
    builder.max_buf_size(BUFFER).max_headers(MAX_REPLY_LINES);
    builder.allow_obsolete_multiline_headers_in_responses(true);
    builder.allow_spaces_after_header_name_in_responses(true);
    let (connection, driver) = builder.handshake(stream).await.map_err(SendError::unreachable)?;
    tokio::spawn(driver.with_upgrades());
    Ok(connection)
}

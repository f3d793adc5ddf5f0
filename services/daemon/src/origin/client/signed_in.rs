//! Connections that an origin signs in.
//!
//! With NTLM and Negotiate, an origin takes every later request on a connection for the same user's,
//! whatever its headers. So such a connection is never pooled. It belongs to the one connection of
//! the client that signed in, and ends with that.

use std::{collections::HashMap, sync::Arc};

use http::{HeaderMap, header, uri::Authority};
use tokio::sync::Mutex;

use super::{Connection, Lease, pool::Pool};
use crate::origin::{errors::SendError, schedule::Transfer};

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
pub(crate) struct OwnConnections(Mutex<HashMap<Authority, Arc<Connection>>>);

impl OwnConnections {
    /// Waits until the client's last exchange with the origin of `pool` is over. The pool only dials.
    pub(super) async fn lease(
        &self,
        pool: Arc<Pool>,
        transfer: &Arc<Transfer>,
    ) -> Result<Lease, SendError> {
        let origin = pool.endpoint().authority.clone();
        let mut all = self.0.lock().await;
        let connection = match all.remove(&origin) {
            Some(open) if !open.is_finished() && open.becomes_ready().await => open,
            _ => pool.dial().await?,
        };
        all.insert(origin, connection.clone());
        Ok(Lease::unpooled(connection, pool, transfer))
    }
}

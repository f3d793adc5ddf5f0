//! Looks up the names of origins. It falls back on the last answer if the name server fails, and
//! notices when an origin moves.

use std::{
    collections::HashMap,
    io,
    net::SocketAddr,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
    vec,
};

use futures_util::{
    FutureExt,
    future::{BoxFuture, join_all},
};
use hyper_util::client::legacy::connect::dns::Name;
use parking_lot::Mutex;
use tokio::time::timeout;

use crate::net::socket;

/// How long a name server may take, if its last answer could be used instead.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(1);

/// Names come from the routes, so only many reloads could make so many.
const MAX_NAMES: usize = 4096;

#[derive(Clone, Default)]
pub(crate) struct Names(Arc<Mutex<HashMap<String, Known>>>);

struct Known {
    latest: Vec<SocketAddr>,
    /// The addresses when the pools were last replaced, which their oldest connections may use.
    pooled: Vec<SocketAddr>,
}

impl Names {
    pub(super) async fn resolve(&self, host: &str) -> io::Result<Vec<SocketAddr>> {
        let last = self.0.lock().get(host).map(|known| known.latest.clone());
        let address = format!("{host}:0");
        let found = match last {
            None => socket::lookup(&address).await?,
            Some(last) => timeout(LOOKUP_TIMEOUT, socket::lookup(&address))
                .await
                .ok()
                .and_then(Result::ok)
                .unwrap_or(last),
        };
        let mut all = self.0.lock();
        if all.len() == MAX_NAMES {
            all.clear();
        }
        let first = || Known { latest: Vec::new(), pooled: found.clone() };
        all.entry(host.into()).or_insert_with(first).latest = found.clone();
        Ok(found)
    }

    /// Looks every name up again. True if one has left all the addresses that it had.
    pub(in crate::origin) async fn has_any_moved(&self) -> bool {
        let hosts: Vec<_> = self.0.lock().keys().cloned().collect();
        join_all(hosts.iter().map(|host| self.resolve(host))).await;
        let mut all = self.0.lock();
        let has_moved =
            all.values().any(|known| !known.latest.iter().any(|at| known.pooled.contains(at)));
        if has_moved {
            all.values_mut().for_each(|known| known.pooled = known.latest.clone());
        }
        has_moved
    }
}

impl tower::Service<Name> for Names {
    type Response = vec::IntoIter<SocketAddr>;
    type Error = io::Error;
    type Future = BoxFuture<'static, io::Result<Self::Response>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, host: Name) -> Self::Future {
        let names = self.clone();
        async move { names.resolve(host.as_str()).await.map(Vec::into_iter) }.boxed()
    }
}

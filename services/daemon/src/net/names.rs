//! Looks up host names. Answers are reused, and each name has one lookup under way at most.
//!
//! The system's resolver does the work, since it alone knows of mDNS, a directory service, or an
//! edit to `/etc/hosts`. It blocks, so each lookup has a thread of its own, and no disk read can
//! queue behind a silent name server.

use std::{
    collections::HashMap,
    io,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
    vec,
};

use futures_util::{FutureExt, future::BoxFuture};
use hyper_util::client::legacy::connect::dns::Name;
use parking_lot::Mutex;
use tokio::{
    sync::SetOnce,
    time::{Instant, timeout_at},
};

use super::socket;

/// A name that is in use is looked up this often. The system does not tell an answer's own lifetime.
const LOOK_UP_EVERY: Duration = Duration::from_secs(5);

/// A name without any answer is tried again this soon.
const RETRY_AFTER: Duration = Duration::from_secs(1);

/// An answer of up to this age is used at once, even while the next is on its way.
const RECENT: Duration = Duration::from_secs(60);

/// How long a lookup is waited for, if an older answer could be used instead and if not.
const SHORT_WAIT: Duration = Duration::from_secs(1);
const LONG_WAIT: Duration = Duration::from_secs(10);

/// Names come from the settings and from peers, so only many changes could make so many.
const MAX_NAMES: usize = 1024;

#[derive(Clone, Default)]
pub(crate) struct Names(Arc<Mutex<HashMap<String, Known>>>);

struct Known {
    /// The last lookup that has succeeded, and when. It outlasts any failure.
    answer: Option<(Vec<SocketAddr>, Instant)>,
    latest: Arc<Lookup>,
}

struct Lookup {
    began: Instant,
    result: SetOnce<io::Result<Vec<SocketAddr>>>,
}

impl Names {
    /// The addresses of `host`, with the port 0.
    pub(crate) async fn resolve(&self, host: &str) -> io::Result<Vec<SocketAddr>> {
        if let Some(address) = literal(host) {
            return Ok(vec![address]);
        }
        match self.answer(host) {
            None => self.lookup(host, RETRY_AFTER).wait(LONG_WAIT).await,
            Some((last, at)) => {
                let lookup = self.lookup(host, LOOK_UP_EVERY);
                if at.elapsed() < RECENT {
                    return Ok(last);
                }
                Ok(lookup.wait(SHORT_WAIT).await.unwrap_or(last))
            }
        }
    }

    /// The same by a new lookup, or the one that is under way.
    pub(crate) async fn resolve_anew(&self, host: &str) -> io::Result<Vec<SocketAddr>> {
        match literal(host) {
            Some(address) => Ok(vec![address]),
            None => self.lookup(host, Duration::ZERO).wait(LONG_WAIT).await,
        }
    }

    /// Runs `connect`, and again if that fails and `host` proves to have moved.
    pub(crate) async fn following<T, E, F: Future<Output = Result<T, E>>>(
        &self,
        host: &str,
        connect: impl Fn() -> F,
    ) -> Result<T, E> {
        let before = self.answer(host);
        let first = connect().await;
        let Some((tried, _)) = before.filter(|_| first.is_err()) else { return first };
        let now = self.lookup(host, Duration::ZERO).wait(SHORT_WAIT).await.unwrap_or_default();
        if now.iter().all(|address| tried.contains(address)) { first } else { connect().await }
    }

    /// Connects to the first address of `host` that answers.
    pub(crate) async fn connect(&self, host: &str, port: u16) -> io::Result<socket::Stream> {
        let try_each = || async {
            let mut last = Err(io::Error::other("the name has no address"));
            for mut address in self.resolve(host).await? {
                address.set_port(port);
                last = socket::connect(&address.to_string()).await;
                if last.is_ok() {
                    break;
                }
            }
            last
        };
        self.following(host, try_each).await
    }

    /// Keeps the answer for `host` up to date, and does not wait for it.
    pub(crate) fn refresh(&self, host: &str) {
        if self.answer(host).is_some() {
            self.lookup(host, LOOK_UP_EVERY);
        }
    }

    /// Whether the last answer for `host` lacks `address`.
    pub(crate) fn has_withdrawn(&self, host: &str, address: IpAddr) -> bool {
        let all = self.0.lock();
        let answer = all.get(host).and_then(|known| known.answer.as_ref());
        answer.is_some_and(|(found, _)| found.iter().all(|it| it.ip() != address))
    }

    fn answer(&self, host: &str) -> Option<(Vec<SocketAddr>, Instant)> {
        self.0.lock().get(host)?.answer.clone()
    }

    /// The lookup that is under way or began within `max_age`, or else a new one.
    fn lookup(&self, host: &str, max_age: Duration) -> Arc<Lookup> {
        let mut all = self.0.lock();
        let will_do =
            |it: &&Known| !it.latest.result.initialized() || it.latest.began.elapsed() < max_age;
        if let Some(known) = all.get(host).filter(will_do) {
            return known.latest.clone();
        }
        if all.len() >= MAX_NAMES {
            all.retain(|_, known| !known.latest.result.initialized());
        }
        let latest = Arc::new(Lookup { began: Instant::now(), result: SetOnce::new() });
        let answer = all.remove(host).and_then(|known| known.answer);
        all.insert(host.into(), Known { answer, latest: latest.clone() });
        tokio::spawn(self.clone().run(host.into(), latest.clone()));
        latest
    }

    async fn run(self, host: String, lookup: Arc<Lookup>) {
        let result = socket::lookup(&format!("{host}:0")).await;
        if let (Ok(found), Some(known)) = (&result, self.0.lock().get_mut(&host)) {
            known.answer = Some((found.clone(), Instant::now()));
        }
        _ = lookup.result.set(result);
    }
}

impl Lookup {
    /// The time runs from the start of the lookup, so a silent name server is waited for only once.
    async fn wait(&self, limit: Duration) -> io::Result<Vec<SocketAddr>> {
        match timeout_at(self.began + limit, self.result.wait()).await {
            Ok(Ok(found)) => Ok(found.clone()),
            // A failure that has taken so long is the resolver's own timeout.
            Ok(Err(error)) if self.began.elapsed() >= SHORT_WAIT => {
                Err(io::Error::new(io::ErrorKind::TimedOut, error.to_string()))
            }
            Ok(Err(error)) => Err(io::Error::new(error.kind(), error.to_string())),
            Err(_) => {
                Err(io::Error::new(io::ErrorKind::TimedOut, "the name server does not answer"))
            }
        }
    }
}

fn literal(host: &str) -> Option<SocketAddr> {
    format!("{host}:0").parse().ok()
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

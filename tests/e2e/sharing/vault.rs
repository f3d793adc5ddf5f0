//! An origin with logins, which counts the bytes of the bodies that it sends.

use std::{
    collections::BTreeSet,
    ops::Range,
    sync::{Arc, Mutex, MutexGuard},
};

use bytes::Bytes;
use cloudlet_core::ByteRange;

use super::*;

/// A user is named by `Authorization`, or by the parameter `sig`. Below `/own` each has a body of
/// their own, and below `/weak` too, all under one weak tag.
pub(super) struct Vault {
    pub(super) origin: Origin,
    state: Arc<Mutex<State>>,
}

pub(super) struct State {
    pub(super) users: BTreeSet<String>,
    pub(super) version: u8,
    pub(super) length: usize,
    pub(super) cache_control: &'static str,
    /// It understands a list of tags, as some object stores do not.
    pub(super) takes_lists: bool,
    pub(super) is_down: bool,
    pub(super) sent: usize,
}

impl State {
    pub(super) fn body(&self, user: &str, path: &str) -> Bytes {
        content(self.seed(user, path), self.length)
    }

    fn seed(&self, user: &str, path: &str) -> u8 {
        let is_own = path.starts_with("/own") || path.starts_with("/weak");
        self.version.wrapping_add(if is_own { user.as_bytes()[0].wrapping_mul(16) } else { 0 })
    }

    fn answer(&mut self, request: &Request<Incoming>) -> Served {
        let mut parameters = request.uri().query().unwrap_or_default().split('&');
        let signed = parameters.find_map(|pair| pair.strip_prefix("sig="));
        let login = signed.unwrap_or(header(request, "authorization"));
        // A signature may cover the range, as in "ann range bytes=0-9".
        let (user, range) =
            login.split_once(" range ").unwrap_or((login, header(request, "range")));
        let path = request.uri().path();
        let head = Response::builder().header("cache-control", self.cache_control);
        assert_eq!(header(request, "cloudlet-grant"), "");
        if self.is_down {
            return Response::builder().status(503).sized("");
        } else if !self.users.contains(user) || range != header(request, "range") {
            return head.status(if user.is_empty() { 401 } else { 403 }).sized("no");
        }
        let tag = match path.starts_with("/weak") {
            true => "W/\"same\"".into(),
            false => format!("\"{}\"", self.seed(user, path)),
        };
        let head = head.header("etag", &tag).header("x-user", user).header("vary", "authorization");
        let held = header(request, "if-none-match");
        if ![&*tag, ""].contains(&header(request, "if-match")) {
            return head.status(412).sized("");
        } else if held == tag || (self.takes_lists && held.split(", ").any(|it| it == tag)) {
            return head.status(304).sized("");
        }
        let head = head
            .header("content-type", "application/x-secret")
            .header("set-cookie", format!("session={user}"))
            .header("x-first", user)
            .header("surrogate-key", format!("all {user}"));
        let body = self.body(user, path);
        let part = request.headers().get("range").and_then(ByteRange::parse);
        let (head, body) = match part.and_then(|range| range.within(body.len() as u64)) {
            Some(Range { start, end }) => (
                head.status(206)
                    .header("content-range", format!("bytes {start}-{}/{}", end - 1, body.len())),
                body.slice(start as usize..end as usize),
            ),
            None => (head, body),
        };
        self.sent += if request.method() == "HEAD" { 0 } else { body.len() };
        head.sized(body)
    }
}

impl Vault {
    /// It lets ann, bob and cy have 2 MiB.
    pub(super) async fn new(cache_control: &'static str) -> Self {
        let state = Arc::new(Mutex::new(State {
            users: ["ann", "bob", "cy"].map(String::from).into(),
            version: 0,
            length: 2 * MIB,
            cache_control,
            takes_lists: true,
            is_down: false,
            sent: 0,
        }));
        let shared = state.clone();
        Self { origin: Origin::new(move |it| shared.lock().unwrap().answer(&it)).await, state }
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// What it has sent since the last call.
    pub(super) fn take_sent(&self) -> usize {
        std::mem::take(&mut self.state().sent)
    }

    /// Asks `node`, and checks that `user` gets the right body.
    pub(super) async fn download(&self, node: &Node, user: &str, path: &str) {
        let body = body_of(get_as(node, user, path, &[]).await).await;
        assert!(body == self.state().body(user, path), "{user} has got another body");
    }
}

//! Adds up, by URL prefix, what has crossed the link for one client alone, and says why.

mod causes;

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use cloudlet_http::personal::{GRANT, token_in};
use http::header;
use parking_lot::Mutex;
use xxhash_rust::xxh3::Xxh3;

use self::causes::{Cause, cause, ignore_query, signed, varied};
use crate::{Key, Reply, Request, Timestamp, consistency::Head};

/// Beyond so many rows, a new one takes the place of the one that has cost least.
const MAX_ROWS: usize = 256;

/// A prefix has so many folders at most, each of which is no longer than this.
const FOLDERS: usize = 2;
const LONGEST_FOLDER: usize = 31;

/// The query that each of so many bodies last came under is remembered, if it is no longer than this.
const MAX_BODIES: u64 = 4096;
const LONGEST_QUERY: usize = 512;

/// Downloads below one prefix that were not shared, for one reason.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Unshared {
    /// The start of their origin URLs. It has no query, and no file's name.
    pub prefix: String,
    /// Why they were not shared.
    pub reason: &'static str,
    /// The setting that would help. Empty if only the origin can.
    pub setting: String,
    /// How many there were.
    pub requests: u64,
    /// What their bodies took of the link.
    pub bytes: u64,
}

pub(crate) struct UnsharedTable {
    rows: Mutex<HashMap<(String, &'static str), Row>>,
    /// The query and the variant, by a hash of the URL's path and the body's validator and length.
    last_arrivals: moka::sync::Cache<u64, (Arc<str>, u64)>,
}

#[derive(Default)]
struct Row {
    setting: String,
    requests: u64,
    bytes: Arc<AtomicU64>,
}

impl UnsharedTable {
    pub(crate) fn new() -> Self {
        Self { rows: Mutex::default(), last_arrivals: moka::sync::Cache::new(MAX_BODIES) }
    }

    /// Counts the origin's `reply`, which goes to the client of `request` alone.
    pub(crate) fn count(&self, request: &Request, reply: Reply) -> Reply {
        let cause = Head::judging(request, &reply, Timestamp(0)).and_then(|it| cause(&it, request));
        match cause.filter(|_| !request.head_only).map(|cause| self.add(request, cause)) {
            Some(bytes) => reply.counted_in(bytes),
            None => reply,
        }
    }

    /// The same for a reply that has been judged already. Returns what its bytes are added to.
    pub(crate) fn counter_for(&self, request: &Request, head: &Head) -> Option<Arc<AtomicU64>> {
        Some(self.add(request, cause(head, request)?))
    }

    /// The same for one that is stored, if the very body has lately come under another query or as
    /// another variant.
    pub(crate) fn counter_if_repeated(
        &self,
        request: &Request,
        head: &Head,
    ) -> Option<Arc<AtomicU64>> {
        let (path, query) = request.key.url().split_once('?').unwrap_or((request.key.url(), ""));
        let variant = head.variant.as_ref()?;
        let mut names = variant.fields().map(|(name, _)| name);
        let selector = names.find(|&name| ![header::ACCEPT_ENCODING, GRANT].contains(name));
        if query.is_empty() && selector.is_none() {
            return None;
        }
        let validator =
            head.headers.get(header::ETAG).or(head.headers.get(header::LAST_MODIFIED))?;
        let mut body = Xxh3::new();
        for part in [path.as_bytes(), validator.as_bytes(), &head.length?.to_le_bytes()] {
            body.update(part);
        }
        let query = &query[..query.floor_char_boundary(LONGEST_QUERY)];
        let earlier = self.last_arrivals.get(&body.digest());
        self.last_arrivals.insert(body.digest(), (query.into(), variant.id()));
        let (earlier_query, earlier_variant) = earlier?;
        let cause = if *earlier_query == *query {
            varied(head, request, selector.filter(|_| earlier_variant != variant.id())?)
        } else if token_in(request.key.url()).is_some() {
            signed(request)
        } else {
            ("one body came under several queries", ignore_query(query, &earlier_query))
        };
        Some(self.add(request, cause))
    }

    /// The costliest first.
    pub(crate) fn rows(&self) -> Vec<Unshared> {
        let describe = |((prefix, reason), row): (&(String, &'static str), &Row)| Unshared {
            prefix: prefix.clone(),
            reason,
            setting: row.setting.clone(),
            requests: row.requests,
            bytes: row.bytes.load(Relaxed),
        };
        let mut rows: Vec<_> = self.rows.lock().iter().map(describe).collect();
        rows.sort_by_key(|row| std::cmp::Reverse((row.bytes, row.requests)));
        rows
    }

    fn add(&self, request: &Request, (reason, setting): Cause) -> Arc<AtomicU64> {
        let name = (prefix_of(&request.key), reason);
        let mut rows = self.rows.lock();
        if rows.len() >= MAX_ROWS && !rows.contains_key(&name) {
            let cheapest = rows.iter().min_by_key(|(_, row)| row.bytes.load(Relaxed));
            cheapest.map(|(name, _)| name.clone()).inspect(|name| _ = rows.remove(name));
        }
        let row = rows.entry(name).or_default();
        row.requests += 1;
        row.setting = setting;
        row.bytes.clone()
    }
}

/// A long name may be a secret, and would make a row for each object.
fn prefix_of(key: &Key) -> String {
    let path = key.url()[key.root().len()..].split('?').next().unwrap_or_default();
    let folders = path.split_inclusive('/').take(1 + FOLDERS);
    let folders = folders.take_while(|it| it.ends_with('/') && it.len() <= LONGEST_FOLDER + 1);
    [key.root()].into_iter().chain(folders).collect()
}

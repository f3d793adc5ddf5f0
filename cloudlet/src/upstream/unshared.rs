//! Adds up, by URL prefix, what has crossed the link for one client alone, and says why.

use std::{
    collections::{BTreeSet, HashMap},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use cloudlet_http::personal::{FORWARDED_FOR, GRANT, is_part_of_a_signature, token_in};
use http::{HeaderName, header};
use parking_lot::Mutex;
use xxhash_rust::xxh3::Xxh3;

use crate::{
    Key, Reply, Request, Timestamp,
    consistency::{Head, StoreOutcome},
};

/// Beyond so many rows, a new one takes the place of the one that has cost least.
const MAX_ROWS: usize = 256;

/// A prefix has so many folders at most, each of which is no longer than this.
const FOLDERS: usize = 2;
const LONGEST_FOLDER: usize = 31;

/// The query that each of so many bodies last came under is remembered, if it is no longer than this.
const MAX_BODIES: u64 = 4096;
const LONGEST_QUERY: usize = 512;

/// What a suggested setting may list.
const MAX_VALUES: usize = 16;
const LONGEST_VALUE: usize = 100;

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

/// A reason, and the setting that would help.
type Cause = (&'static str, String);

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

/// `None` for a reply that is not the object, such as a refusal.
fn cause(head: &Head, request: &Request) -> Option<Cause> {
    let only_the_origin = |reason| (reason, String::new());
    if head.status.is_redirection() {
        return redirected(head, request);
    }
    if !head.status.is_success() {
        return None;
    }
    // A server that compresses as it sends makes the file's tag weak.
    let is_coded = head.headers.contains_key(header::CONTENT_ENCODING);
    let no_strong_tag = |reason| match is_coded && head.headers.contains_key(header::ETAG) {
        true => (
            reason,
            with_check_access(request, list_setting("remove-request-header", ["accept-encoding"])),
        ),
        false => only_the_origin(reason),
    };
    let check_access = |reason| match head.validators.has_strong_etag() {
        true if token_in(request.key.url()).is_some() => signed(request),
        true => (reason, "check-access".into()),
        false => no_strong_tag("it is for one user, and has no strong ETag to check access by"),
    };
    Some(match StoreOutcome::of_unstorable(head, request) {
        _ if request.is_never_cached() => ("the route caches nothing", "consistency".into()),
        _ if head.is_storable(request) => only_the_origin("the request went past the cache"),
        StoreOutcome::NoStore => only_the_origin("the reply says no-store"),
        StoreOutcome::Private => check_access("the reply says private"),
        StoreOutcome::Authorized => check_access("the request has Authorization"),
        StoreOutcome::Personal if !head.validators.has_strong_etag() => {
            personal(request).unwrap_or_else(|| check_access("the request is personal"))
        }
        StoreOutcome::Personal => check_access("the request is personal"),
        StoreOutcome::SetsCookie => ("the reply sets a cookie", "drop-set-cookie".into()),
        StoreOutcome::KeepsCookie => check_access("the reply sets a cookie"),
        StoreOutcome::Restricted => ("the parent asks for a token", "token-keys".into()),
        StoreOutcome::VariesOnAll => only_the_origin("the reply says Vary: *"),
        StoreOutcome::Unconfirmed => only_the_origin("the origin confirms no ETag by a 304"),
        StoreOutcome::NoStrongTag => {
            no_strong_tag("the reply has no strong ETag to check access by")
        }
        StoreOutcome::TaggedByDate => {
            only_the_origin("the reply varies by user, and its ETag is made of a date")
        }
        _ => ("the reply has no lifetime and no validator", r#"consistency = "fixed""#.into()),
    })
}

/// The body crosses without the node, so the row shows only its requests.
fn redirected(head: &Head, request: &Request) -> Option<Cause> {
    let location = head.headers.get(header::LOCATION)?.to_str().ok()?;
    let host = Key::root_in(location).split_once("://")?.1;
    let is_elsewhere = Key::root_in(location) != request.key.root() && !host.contains('@');
    let mut setting = list_setting("follow-redirects", [host]);
    if request.is_personal() {
        setting = with_check_access(request, setting);
    }
    is_elsewhere.then_some(("clients are redirected to another host", setting))
}

fn signed(request: &Request) -> Cause {
    let url = request.key.url();
    let pairs = url.split_once('?').into_iter().flat_map(|(_, query)| query.split('&'));
    let names = pairs.filter_map(|pair| Some(pair.split_once('=')?.0));
    let names = names.filter(|&name| is_part_of_a_signature(name) || token_in(url) == Some(name));
    let glob = |name| {
        ["X-Amz-*", "X-Goog-*"]
            .into_iter()
            .find(|it| str::starts_with(name, it.trim_end_matches('*')))
            .unwrap_or(name)
    };
    let setting = list_setting("ignore-query", names.map(glob));
    ("each URL has a signature of its own", with_check_access(request, setting))
}

fn with_check_access(request: &Request, setting: String) -> String {
    if request.rules.check_access { setting } else { format!("check-access, {setting}") }
}

/// A line for a config file.
fn list_setting<'a>(key: &str, values: impl IntoIterator<Item = &'a str>) -> String {
    let values: BTreeSet<_> = values.into_iter().collect();
    let quoted = values
        .into_iter()
        .take(MAX_VALUES)
        .map(|it| format!("{:?}", &it[..it.floor_char_boundary(LONGEST_VALUE)]));
    format!("{key} = [{}]", quoted.collect::<Vec<_>>().join(", "))
}

/// A header that may well name no user.
fn personal(request: &Request) -> Option<Cause> {
    let mut names = request.harmless.others_in(&request.headers);
    let name = names
        .find(|&name| ![header::COOKIE, header::AUTHORIZATION, FORWARDED_FOR].contains(name))?;
    Some(("a request header may name a user", list_setting("harmless-header", [name.as_str()])))
}

/// Names the parameters in which two queries differ, and never their values.
fn ignore_query(a: &str, b: &str) -> String {
    fn only_in<'a>(ours: &'a str, theirs: &str) -> Vec<&'a str> {
        let differing = ours.split('&').filter(|pair| !theirs.split('&').any(|it| it == *pair));
        differing.filter_map(|pair| Some(pair.split_once('=')?.0)).collect()
    }
    let names = [only_in(a, b), only_in(b, a)].concat();
    list_setting("ignore-query", if names.is_empty() { vec!["*"] } else { names })
}

/// For a body that has come again because of a header in its `Vary`.
fn varied(head: &Head, request: &Request, name: &HeaderName) -> Cause {
    let setting = match *name {
        header::USER_AGENT => list_setting("remove-request-header", [name.as_str()]),
        _ if request.harmless.contains(name) => String::new(),
        _ if head.validators.has_strong_etag() => "check-access".into(),
        _ => String::new(),
    };
    ("one body came as several variants, by its Vary", setting)
}

/// A long name may be a secret, and would make a row for each object.
fn prefix_of(key: &Key) -> String {
    let path = key.url()[key.root().len()..].split('?').next().unwrap_or_default();
    let folders = path.split_inclusive('/').take(1 + FOLDERS);
    let folders = folders.take_while(|it| it.ends_with('/') && it.len() <= LONGEST_FOLDER + 1);
    [key.root()].into_iter().chain(folders).collect()
}

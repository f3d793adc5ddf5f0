//! One route: which requests it takes, and where they go.

use std::cmp::Reverse;

use cloudlet_core::{ByteSize, HarmlessHeaders, Key, Mode};
use http::{HeaderMap, header};

use super::{
    Backup, Glob, PublicName, RouteSettings,
    header_edits::HeaderEdits,
    partition::Partitioning,
    url::{Host, OriginUrl, Prefix, below},
};
use crate::rights::TokenCheck;

/// Which requests a route takes. By default, all.
#[derive(Debug, Default)]
pub(crate) struct Matcher {
    pub(crate) host: Option<Host>,
    pub(crate) prefix: Prefix,
    pub(crate) strip_prefix: bool,
    /// If there are any, the path must match one.
    pub(crate) globs: Vec<Glob>,
}

impl Matcher {
    /// Sorts the most specific first: by host, then by depth, then by having a glob.
    pub(super) fn rank(&self) -> (bool, Reverse<usize>, bool) {
        (self.host.is_none(), Reverse(self.depth()), self.globs.is_empty())
    }

    /// Whether it takes every request that `other` does, and ranks before it.
    pub(super) fn shadows(&self, other: &Self) -> bool {
        self.host == other.host
            && self.prefix == other.prefix
            && self.rank() == other.rank()
            && other.globs.iter().all(|glob| self.globs.contains(glob))
    }

    fn depth(&self) -> usize {
        self.globs.iter().map(Glob::depth).min().unwrap_or(0).max(self.prefix.0.len())
    }

    fn has_glob_for(&self, target: &str) -> bool {
        self.globs.is_empty() || self.globs.iter().any(|glob| glob.matches(target))
    }
}

#[derive(Debug)]
pub(crate) struct Route {
    pub(crate) matcher: Matcher,
    pub(crate) origin: OriginUrl,
    pub(crate) backup: Option<Backup>,
    pub(crate) settings: RouteSettings,
    /// Set if only clients with a token are served.
    pub(crate) token_check: Option<TokenCheck>,
    pub(crate) harmless: HarmlessHeaders,
    pub(crate) request_edits: HeaderEdits,
    pub(crate) response_edits: HeaderEdits,
    partitioning: Option<Partitioning>,
}

/// Why a route cannot work, and the keys of the config file that may be to blame.
#[derive(Debug)]
pub(crate) struct Fault {
    pub(crate) keys: &'static [&'static str],
    pub(crate) cause: String,
}

impl Fault {
    pub(crate) fn new(keys: &'static [&'static str], cause: impl Into<String>) -> Self {
        Self { keys, cause: cause.into() }
    }
}

impl Route {
    /// Reads the files that the settings name.
    pub(crate) fn new(
        matcher: Matcher,
        origin: OriginUrl,
        backup: Option<OriginUrl>,
        mut settings: RouteSettings,
    ) -> Result<Self, Fault> {
        let blame = |keys| move |cause| Fault { keys, cause };
        settings.rules.tariff = settings.tariff().map_err(blame(&[]))?;
        let token_check = settings.token_check().map_err(blame(&[]))?;
        settings.rules.is_restricted = token_check.is_some();
        let request_edits = HeaderEdits::new(
            &settings.set_request_header,
            &settings.request_header_file,
            &settings.remove_request_header,
        );
        let request_edits = request_edits.map_err(blame(&["request-header-file"]))?;
        let response_edits = HeaderEdits::new(
            &settings.set_response_header,
            &settings.response_header_file,
            &settings.remove_response_header,
        );
        let route = Self {
            matcher,
            origin,
            backup: backup.map(Backup::new),
            token_check,
            harmless: settings.harmless_header.iter().cloned().collect(),
            partitioning: Partitioning::of(&settings, &request_edits),
            request_edits,
            response_edits: response_edits.map_err(blame(&["response-header-file"]))?,
            settings,
        };
        route.contradiction().map_or(Ok(route), Err)
    }

    fn contradiction(&self) -> Option<Fault> {
        const SETS: &[&str] = &["set-request-header", "request-header-file"];
        let Self { matcher, settings, request_edits, .. } = self;
        let sets = |name: &str| request_edits.value_of(name).is_some();
        let host = request_edits.value_of(header::HOST);
        let astray = matcher.globs.iter().find(|glob| !glob.can_match_below(&matcher.prefix.0));
        Some(if let Some(glob) = astray {
            Fault::new(&["glob"], format!("{} matches nothing below the prefix", glob.text()))
        } else if self.backup.as_ref().is_some_and(|backup| backup.url == self.origin) {
            Fault::new(&["backup-origin"], "the backup is the origin itself")
        } else if settings.rules.drop_set_cookie && settings.rules.store_set_cookie {
            let keys = &["drop-set-cookie", "store-set-cookie"];
            Fault::new(keys, "drop-set-cookie and store-set-cookie exclude each other")
        } else if host.is_some_and(|host| PublicName::parse_host(host.as_bytes()).is_none()) {
            Fault::new(SETS, "Host takes a host name, with or without a port")
        } else if settings.preserve_host && host.is_some() {
            Fault::new(SETS, "Host cannot be set beside preserve-host")
        } else if settings.forwarded && sets("x-forwarded-for") {
            Fault::new(SETS, "X-Forwarded-For cannot be set beside forwarded")
        } else {
            return None;
        })
    }

    pub(crate) fn caches(&self) -> bool {
        self.settings.rules.mode != Mode::Never
    }

    /// The largest body of a POST that is taken for a computation, if any is.
    pub(crate) fn cache_post(&self) -> Option<ByteSize> {
        self.settings.rules.cache_post.filter(|_| self.caches())
    }

    /// What the ledger calls it.
    pub(super) fn name(&self) -> String {
        let Matcher { host, prefix, globs, .. } = &self.matcher;
        let prefix = if prefix.0.is_empty() { "/" } else { &prefix.0 };
        let place = [host.as_ref().map_or("", |host| &host.0), prefix].concat();
        [place].into_iter().chain(globs.iter().map(Glob::text)).collect::<Vec<_>>().join(" ")
    }

    /// The start of every origin URL that the route leads to.
    pub(super) fn base(&self) -> String {
        let Matcher { prefix, strip_prefix, .. } = &self.matcher;
        [self.origin.as_str(), if *strip_prefix { "" } else { &prefix.0 }].concat()
    }

    /// The origin URL for a path with its query, if the route takes that.
    pub(super) fn map(&self, target: &str) -> Option<Key> {
        let Matcher { prefix, strip_prefix, .. } = &self.matcher;
        let rest = below(target, &prefix.0).filter(|_| self.matcher.has_glob_for(target))?;
        let path = if *strip_prefix { rest } else { target };
        let slash = if path.starts_with('/') { "" } else { "/" };
        Some(Key::new([self.origin.as_str(), slash, path].concat()))
    }

    /// The path below the route's prefix that stands for the origin URL `url`, whatever the globs say.
    pub(crate) fn path_to(&self, url: &str) -> Option<String> {
        let path = [&self.matcher.prefix.0, self.rest_of(url)?].concat();
        Some(if path.starts_with('/') { path } else { format!("/{path}") })
    }

    /// How much of the origin URL `url` this route matches, if it can lead there.
    pub(super) fn leads_to(&self, url: &str) -> Option<(usize, bool)> {
        let Matcher { prefix, globs, .. } = &self.matcher;
        let matched = url.len() - self.rest_of(url)?.len();
        if globs.is_empty() {
            return Some((matched, false));
        }
        let by_glob = self.matcher.depth() - prefix.0.len();
        self.matcher.has_glob_for(&self.path_to(url)?).then_some((matched + by_glob, true))
    }

    fn rest_of<'a>(&self, url: &'a str) -> Option<&'a str> {
        let path = self.origin.path_in(url)?;
        if self.matcher.strip_prefix { Some(path) } else { below(path, &self.matcher.prefix.0) }
    }

    /// Whether the route names this host. One without a host names none.
    pub(super) fn is_for(&self, host: &str) -> bool {
        let ours = self.matcher.host.as_ref();
        ours.is_some_and(|ours| ours.0.eq_ignore_ascii_case(host.trim_end_matches('.')))
    }

    /// The key for the origin URL in `key`, when a client asks for it by `name`.
    pub(crate) fn partitioned(&self, key: Key, name: Option<&PublicName>) -> Key {
        match &self.partitioning {
            Some(partitioning) => partitioning.apply(&key, name),
            None => key,
        }
    }

    /// Whether `key` is in a partition that this route makes, or like its keys in none.
    pub(super) fn has_partition_of(&self, key: &Key) -> bool {
        match (&self.partitioning, key.partition()) {
            (Some(partitioning), Some(partition)) => partitioning.has(partition),
            (partitioning, partition) => partitioning.is_none() && partition.is_none(),
        }
    }

    /// Adds what the route tells the origin in a request for `key`.
    pub(crate) fn add_request_headers(&self, key: &Key, headers: &mut HeaderMap) {
        if let Some(partitioning) = &self.partitioning {
            partitioning.add_headers(key, headers);
            self.request_edits.set_in(headers);
        }
    }
}

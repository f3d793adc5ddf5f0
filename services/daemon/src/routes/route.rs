//! One route: which requests it takes, and where they go.

use cloudlet_core::{ByteSize, HarmlessHeaders, Key, Mode};
use cloudlet_http::personal::FORWARDED_FOR;
use http::{HeaderMap, header};

use super::{
    Backup, Glob, Matcher, PublicName, RouteSettings,
    header_edits::HeaderEdits,
    matcher::Fit,
    partition::Partitioning,
    query::QueryFilter,
    url::{OriginUrl, below},
};
use crate::rights::TokenCheck;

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
    /// Set if keys lack some parameters of the query.
    pub(super) query: Option<QueryFilter>,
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
            token_check,
            harmless: settings.harmless_header.iter().cloned().collect(),
            query: QueryFilter::of(&settings),
            partitioning: Partitioning::of(&settings, &request_edits, backup.as_ref()),
            backup: backup.map(Backup::new),
            request_edits,
            response_edits: response_edits.map_err(blame(&["response-header-file"]))?,
            settings,
        };
        route.contradiction().map_or(Ok(route), Err)
    }

    fn contradiction(&self) -> Option<Fault> {
        const SETS: &[&str] = &["set-request-header", "request-header-file"];
        let Self { matcher, settings, request_edits, .. } = self;
        let host = request_edits.value_of(header::HOST);
        let astray = matcher.globs.iter().find(|glob| !glob.can_match_below(&matcher.prefix.0));
        Some(if let Some(glob) = astray {
            Fault::new(&["glob"], format!("{} matches nothing below the prefix", glob.text()))
        } else if self.backup.as_ref().is_some_and(|backup| backup.url == self.origin) {
            Fault::new(&["backup-origin"], "the backup is the origin itself")
        } else if settings.rules.drop_set_cookie && settings.rules.store_set_cookie {
            let keys = &["drop-set-cookie", "store-set-cookie"];
            Fault::new(keys, "drop-set-cookie and store-set-cookie exclude each other")
        } else if settings.rules.check_access && settings.rules.cache_post.is_some() {
            let cause = "no origin confirms the result of a POST, so check-access cannot cache one";
            Fault::new(&["cache-post", "check-access"], cause)
        } else if host.is_some_and(|host| PublicName::parse_host(host.as_bytes()).is_none()) {
            Fault::new(SETS, "Host takes a host name, with or without a port")
        } else if request_edits.lines_of(header::HOST) > 1 {
            Fault::new(SETS, "a request has only one Host")
        } else if request_edits.value_of(header::ACCEPT_ENCODING).is_some_and(|it| it != "identity")
        {
            Fault::new(SETS, "a node does not decompress, so Accept-Encoding can only be identity")
        } else if settings.forwarded && request_edits.removes(&FORWARDED_FOR) {
            let keys = &["set-request-header", "request-header-file", "remove-request-header"];
            Fault::new(keys, "forwarded writes X-Forwarded-For, so it cannot be set or removed")
        } else if settings.preserve_host && host.is_some() {
            Fault::new(SETS, "Host cannot be set beside preserve-host")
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

    /// The origin URL for a path with its query, which the route takes.
    pub(super) fn map(&self, target: &str) -> Key {
        let Matcher { prefix, strip_prefix, .. } = &self.matcher;
        let path = strip_prefix.then(|| below(target, &prefix.0)).flatten().unwrap_or(target);
        let slash = if path.starts_with('/') { "" } else { "/" };
        Key::new([self.origin.as_str(), slash, path].concat())
    }

    /// An origin URL without the parameters that are left out of its key, if it has any.
    pub(crate) fn without_ignored(&self, url: &str) -> Option<String> {
        self.query.as_ref()?.strip(url)
    }

    /// Whether it keeps something from clients or from the store that `other` might not.
    pub(super) fn is_stricter_than(&self, other: &Self) -> bool {
        let checks_access = |route: &Self| route.settings.rules.check_access;
        !std::ptr::eq(self, other)
            && (self.token_check.is_some()
                || (!self.caches() && other.caches())
                || (checks_access(self) && !checks_access(other) && other.caches()))
    }

    /// The path below the route's prefix that stands for the origin URL `url`, whatever the globs say.
    pub(crate) fn path_to(&self, url: &str) -> Option<String> {
        let path = [&self.matcher.prefix.0, self.rest_of(url)?].concat();
        Some(if path.starts_with('/') { path } else { format!("/{path}") })
    }

    /// How much of the origin URL `url` this route matches, if it can lead there.
    pub(super) fn leads_to(&self, url: &str) -> Option<Fit> {
        let matched = url.len() - self.rest_of(url)?.len();
        if self.matcher.globs.is_empty() {
            return Some(Fit { depth: matched, is_by_glob: false });
        }
        let fit = self.matcher.fit(&self.path_to(url)?)?;
        Some(Fit { depth: matched + fit.depth - self.matcher.prefix.0.len(), ..fit })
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

    /// The key for the origin URL in `key`, when a client asks for it by `name`. Without one, the
    /// route's host counts, or else the origin's.
    pub(crate) fn partitioned(&self, key: Key, name: Option<&PublicName>) -> Key {
        match &self.partitioning {
            Some(partitioning) => {
                let (scheme, own_host) = key.root().split_once("://").unwrap_or_default();
                let host = self.matcher.host.as_ref().map_or(own_host, |host| &host.0);
                let named = name.map(|name| (name.scheme.as_str(), name.host.as_str()));
                let (scheme, host) = named.unwrap_or((scheme, host));
                partitioning.apply(&key, scheme, host)
            }
            None => key,
        }
    }

    /// The key that clients share whose `name` for the site is a node's address, if they share one.
    pub(crate) fn partitioned_for_any_node(&self, key: &Key, name: &PublicName) -> Option<Key> {
        self.partitioning.as_ref()?.apply_for_any_node(key, name.scheme.as_str())
    }

    /// Whether `key` is in a partition that this route makes, or like its keys in none.
    pub(super) fn has_partition_of(&self, key: &Key) -> bool {
        match (&self.partitioning, key.partition()) {
            (Some(partitioning), Some(partition)) => partitioning.has(partition),
            (partitioning, partition) => partitioning.is_none() && partition.is_none(),
        }
    }

    /// The `Host` that the origin gets for a client that uses `name`, if that is not its own.
    pub(crate) fn host_sent<'a>(&'a self, name: Option<&'a PublicName>) -> Option<&'a str> {
        match self.request_edits.value_of(header::HOST) {
            Some(host) => host.to_str().ok(),
            None => name.filter(|_| self.settings.preserve_host).map(|name| name.host.as_str()),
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

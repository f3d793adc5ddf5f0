//! One route: which requests it takes, and where they go.

use cloudlet_core::Key;

use super::{
    RouteSettings,
    url::{Host, OriginUrl, Prefix, below},
};
use crate::rights::TokenCheck;

#[derive(Debug)]
pub(crate) struct Route {
    pub(crate) host: Option<Host>,
    pub(crate) prefix: Prefix,
    pub(crate) strip_prefix: bool,
    pub(crate) origin: OriginUrl,
    pub(crate) settings: RouteSettings,
    /// Set if only clients with a token are served.
    pub(crate) token_check: Option<TokenCheck>,
}

impl Route {
    /// A route for every host and path. Reads the token keys, if the settings name a file of them.
    pub(crate) fn new(origin: OriginUrl, mut settings: RouteSettings) -> Result<Self, String> {
        settings.rules.tariff = settings.tariff()?;
        let token_check = settings.token_check()?;
        settings.rules.is_restricted = token_check.is_some();
        Ok(Self {
            host: None,
            prefix: Prefix::default(),
            strip_prefix: false,
            origin,
            settings,
            token_check,
        })
    }

    /// What the ledger calls it.
    pub(super) fn name(&self) -> String {
        let prefix = if self.prefix.0.is_empty() { "/" } else { &self.prefix.0 };
        [self.host.as_ref().map_or("", |host| &host.0), prefix].concat()
    }

    /// The start of every origin URL that the route leads to.
    pub(super) fn base(&self) -> String {
        [self.origin.as_str(), if self.strip_prefix { "" } else { &self.prefix.0 }].concat()
    }

    /// The key for a path with its query, if that is below the route's prefix.
    pub(super) fn map(&self, target: &str) -> Option<(Key, &Self)> {
        let rest = below(target, &self.prefix.0)?;
        let path = if self.strip_prefix { rest } else { target };
        let slash = if path.starts_with('/') { "" } else { "/" };
        Some((Key::new([self.origin.as_str(), slash, path].concat()), self))
    }

    /// How many bytes of the origin URL `url` this route matches, if it can lead there.
    pub(super) fn leads_to(&self, url: &str) -> Option<usize> {
        let path = below(url, self.origin.as_str())?;
        let rest = if self.strip_prefix { path } else { below(path, &self.prefix.0)? };
        Some(url.len() - rest.len())
    }

    /// Whether the route names this host. One without a host names none.
    pub(super) fn is_for(&self, host: &str) -> bool {
        self.host
            .as_ref()
            .is_some_and(|ours| ours.0.eq_ignore_ascii_case(host.trim_end_matches('.')))
    }
}

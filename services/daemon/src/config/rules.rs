//! The caching settings, which a node has and each route may set anew.

use clap::builder::BoolishValueParser;
use cloudlet_core::{Estimator, Mode, Rules, Share};

use super::{
    ConfigError,
    file::Table,
    values::{Limit, Period, PostSize},
};

const HEADING: &str = "Caching (also per route)";

#[derive(Clone, Debug, Default, clap::Args)]
pub(super) struct RuleSettings {
    /// How long objects stay fresh: adaptive, http, fixed, poll or push [default: adaptive]
    #[arg(long, env = "CLOUDLET_CONSISTENCY", value_name = "MODE", help_heading = HEADING)]
    consistency: Option<Mode>,

    /// The lifetime under `fixed`, and of a cached POST whose reply states none [default: 60s]
    #[arg(long, env = "CLOUDLET_TTL", value_name = "TIME", help_heading = HEADING)]
    ttl: Option<Period>,

    /// The longest lifetime that is ever estimated [default: 1d]
    #[arg(long, env = "CLOUDLET_MAX_TTL", value_name = "TIME", help_heading = HEADING)]
    max_ttl: Option<Period>,

    /// How `adaptive` estimates a lifetime: risk or average [default: risk]
    #[arg(long, env = "CLOUDLET_ESTIMATOR", help_heading = HEADING)]
    estimator: Option<Estimator>,

    /// The accepted chance that a reply with an estimated lifetime is out of date [default: 1%]
    #[arg(long, env = "CLOUDLET_STALE_RISK", value_name = "SHARE", help_heading = HEADING)]
    stale_risk: Option<Share>,

    /// Let `adaptive` replace the lifetimes that the origin states
    #[arg(long, env = "CLOUDLET_OVERRIDE_LIFETIME", value_name = "BOOL", help_heading = HEADING)]
    #[arg(num_args = 0..=1, default_missing_value = "true", value_parser = BoolishValueParser::new())]
    override_lifetime: Option<bool>,

    /// How long past its lifetime a copy may stand in for a failing origin; 0 for never [default: 1d]
    #[arg(long, env = "CLOUDLET_STALE_LIMIT", value_name = "TIME", help_heading = HEADING)]
    stale_limit: Option<Limit>,

    /// A node cut off from a member for this long validates before it serves [default: none]
    #[arg(long, env = "CLOUDLET_LEASE", value_name = "TIME", help_heading = HEADING)]
    lease: Option<Limit>,

    /// Take POSTs for pure computations, and cache those with a body up to this size [default: 0]
    #[arg(long, env = "CLOUDLET_CACHE_POST", value_name = "SIZE", help_heading = HEADING)]
    cache_post: Option<PostSize>,

    /// Let a stored reply replay Set-Cookie to other clients
    #[arg(long, env = "CLOUDLET_STORE_SET_COOKIE", value_name = "BOOL", help_heading = HEADING)]
    #[arg(num_args = 0..=1, default_missing_value = "true", value_parser = BoolishValueParser::new())]
    store_set_cookie: Option<bool>,
}

impl RuleSettings {
    /// Takes from `table` whatever is not set.
    pub(super) fn complete_from(&mut self, table: &mut Table) -> Result<(), ConfigError> {
        table.fill("consistency", &mut self.consistency)?;
        table.fill("ttl", &mut self.ttl)?;
        table.fill("max-ttl", &mut self.max_ttl)?;
        table.fill("estimator", &mut self.estimator)?;
        table.fill("stale-risk", &mut self.stale_risk)?;
        table.fill("override-lifetime", &mut self.override_lifetime)?;
        table.fill("stale-limit", &mut self.stale_limit)?;
        table.fill("lease", &mut self.lease)?;
        table.fill("cache-post", &mut self.cache_post)?;
        table.fill("store-set-cookie", &mut self.store_set_cookie)
    }

    /// `rules`, with these settings in place of theirs.
    pub(super) fn over(&self, mut rules: Rules) -> Rules {
        rules.mode = self.consistency.unwrap_or(rules.mode);
        rules.ttl = self.ttl.map_or(rules.ttl, |ttl| ttl.0);
        rules.max_ttl = self.max_ttl.map_or(rules.max_ttl, |ttl| ttl.0);
        rules.estimator = self.estimator.unwrap_or(rules.estimator);
        rules.stale_risk = self.stale_risk.unwrap_or(rules.stale_risk);
        rules.override_lifetime = self.override_lifetime.unwrap_or(rules.override_lifetime);
        rules.stale_limit = self.stale_limit.map_or(rules.stale_limit, |l| l.0.unwrap_or_default());
        rules.lease = self.lease.map_or(rules.lease, |lease| lease.0);
        rules.cache_post = self.cache_post.map_or(rules.cache_post, |size| size.0);
        rules.store_set_cookie = self.store_set_cookie.unwrap_or(rules.store_set_cookie);
        rules
    }
}

//! Builds the routes from the `[[route]]` tables and `--origin`.

use cloudlet_core::Mode;

use super::{NodeSettings, Sources};
use crate::{
    routes::{Fault, Matcher, Route, RouteSettings, Routes, Suffix, Tiers},
    settings::{ConfigError, Table},
};

/// Each route starts from `defaults`, which the flags and the `top` of the file have set. The files
/// that they name are added to `sources`.
pub(super) fn read(
    top: Option<&Table>,
    tables: Vec<Table>,
    node: &NodeSettings,
    defaults: &RouteSettings,
    sources: &mut Sources,
) -> Result<Routes, ConfigError> {
    // With other routes, one that has another mode may still use what the top has set.
    if let Some(top) = top.filter(|_| tables.is_empty()) {
        check_caching(defaults, top)?;
    }
    let mut routes = Routes::default();
    for mut table in tables {
        let route = read_route(top, &mut table, defaults.clone(), sources)?;
        let cause = match route.matcher.globs.is_empty() {
            true => "an earlier route has the same host and prefix",
            false => "an earlier route's suffix or glob takes all that this one would",
        };
        if !routes.add(route) {
            return Err(table.error(cause));
        }
    }
    let at_top = |fault: Fault| {
        locate(&fault, top).unwrap_or_else(|| ConfigError::new("--origin's route", fault.cause))
    };
    if let Some(origin) = node.origin.clone() {
        sources.add(defaults.files());
        let backup = node.backup_origin.clone();
        routes.set_default(
            Route::new(Matcher::default(), origin, backup, defaults.clone()).map_err(at_top)?,
        );
    } else if node.backup_origin.is_some() {
        let cause = "backup-origin stands in for origin, which is not set; a route has its own";
        return Err(at_top(Fault::new(&["backup-origin"], cause)));
    }
    routes.tiers = Tiers { children: node.child.clone(), child_url: node.child_url.clone() };
    Ok(routes)
}

fn read_route(
    top: Option<&Table>,
    table: &mut Table,
    mut settings: RouteSettings,
    sources: &mut Sources,
) -> Result<Route, ConfigError> {
    let origin = table.take("origin")?;
    let backup = table.take("backup-origin")?;
    let mut globs = table.take_list("glob")?;
    if let Some(suffixes) = table.take_list("suffix")?
        && globs.replace(suffixes.into_iter().map(|Suffix(glob)| glob).collect()).is_some()
    {
        return Err(table.error("a route has a suffix or a glob, and not both"));
    }
    if globs.as_ref().is_some_and(Vec::is_empty) {
        return Err(
            table.error("with an empty list of suffixes or globs, this route matches nothing")
        );
    }
    let matcher = Matcher {
        host: table.take("host")?,
        prefix: table.take("prefix")?.unwrap_or_default(),
        strip_prefix: table.take("strip-prefix")?.unwrap_or(false),
        globs: globs.unwrap_or_default(),
    };
    settings.read_table(table)?;
    table.finish()?;
    let origin = origin.ok_or_else(|| table.error("this route has no origin"))?;
    check_caching(&settings, table)?;
    sources.add(settings.files());
    Route::new(matcher, origin, backup, settings).map_err(|fault| {
        let at_key = locate(&fault, Some(table)).or_else(|| locate(&fault, top));
        at_key.unwrap_or_else(|| table.error(fault.cause))
    })
}

/// A `cache-post` that is merely inherited gives way to `never`, but one beside it is a mistake.
fn check_caching(settings: &RouteSettings, table: &Table) -> Result<(), ConfigError> {
    let is_in_vain = settings.rules.mode == Mode::Never && settings.rules.cache_post.is_some();
    let error = table.error_about("cache-post", "nothing is cached where consistency is never");
    error.filter(|_| is_in_vain).map_or(Ok(()), Err)
}

/// The error at the line of `table` that has one of the keys to blame.
fn locate(fault: &Fault, table: Option<&Table>) -> Option<ConfigError> {
    fault.keys.iter().find_map(|key| table?.error_about(key, &fault.cause))
}

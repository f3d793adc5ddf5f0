//! Builds the routes from the `[[route]]` tables and `--origin`.

use super::{NodeSettings, Sources};
use crate::{
    routes::{OriginUrl, Route, RouteSettings, Routes, Tiers},
    settings::{ConfigError, Table},
};

/// Each route starts from `defaults`. The files that they name are added to `sources`.
pub(super) fn read(
    tables: Vec<Table>,
    node: &NodeSettings,
    defaults: &RouteSettings,
    sources: &mut Sources,
) -> Result<Routes, ConfigError> {
    let mut routes = Routes::default();
    for mut table in tables {
        if !routes.add(read_route(&mut table, defaults.clone(), sources)?) {
            return Err(table.error("an earlier route has the same host and prefix"));
        }
    }
    if let Some(origin) = node.origin.clone() {
        let route = new_route(origin, defaults.clone(), sources);
        routes.set_default(route.map_err(|cause| ConfigError::new("--origin's route", cause))?);
    }
    routes.tiers = Tiers { children: node.child.clone(), child_url: node.child_url.clone() };
    Ok(routes)
}

fn read_route(
    table: &mut Table,
    mut settings: RouteSettings,
    sources: &mut Sources,
) -> Result<Route, ConfigError> {
    let origin = table.take("origin")?;
    let host = table.take("host")?;
    let prefix = table.take("prefix")?.unwrap_or_default();
    let strip_prefix = table.take("strip-prefix")?.unwrap_or(false);
    settings.read_table(table)?;
    table.finish()?;
    let origin = origin.ok_or_else(|| table.error("this route has no origin"))?;
    let route = new_route(origin, settings, sources).map_err(|cause| table.error(cause))?;
    Ok(Route { host, prefix, strip_prefix, ..route })
}

fn new_route(
    origin: OriginUrl,
    settings: RouteSettings,
    sources: &mut Sources,
) -> Result<Route, String> {
    sources.add(settings.key_source().map(Into::into));
    Route::new(origin, settings)
}

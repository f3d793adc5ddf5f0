//! The command line and the environment of `cloudlet serve`.

use std::path::PathBuf;

use clap::{ArgGroup, ArgMatches, Command, Id};

use super::NodeSettings;
use crate::{
    routes::RouteSettings,
    settings::{Declaration, Field},
};

/// The one flag that is not a key of the config file.
const CONFIG: Declaration = Declaration {
    field: "config",
    placeholder: "FILE",
    heading: "Options",
    help: "A TOML file that holds any of these settings, and any number of routes",
};

/// The id of clap's group of all these flags.
const GROUP: &str = "Settings";

/// What `cloudlet serve` takes. A flag beats its variable, which beats the config file.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub(super) config: Option<PathBuf>,
    pub(super) node: NodeSettings,
    /// What every route starts from.
    pub(super) route: RouteSettings,
    /// The names of the settings that a flag or a variable has set.
    pub(super) given: Vec<String>,
}

impl clap::Args for Settings {
    fn group_id() -> Option<Id> {
        Some(GROUP.into())
    }

    fn augment_args(command: Command) -> Command {
        command
            .group(ArgGroup::new(GROUP).multiple(true))
            .args(PathBuf::flags(&CONFIG))
            .args(NodeSettings::flags())
            .args(RouteSettings::flags())
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl clap::FromArgMatches for Settings {
    fn from_arg_matches(flags: &ArgMatches) -> Result<Self, clap::Error> {
        let mut settings = Self::default();
        settings.update_from_arg_matches(flags).map(|()| settings)
    }

    fn update_from_arg_matches(&mut self, flags: &ArgMatches) -> Result<(), clap::Error> {
        self.config.read_flag(CONFIG.field, flags);
        self.node.read_flags(flags);
        self.route.read_flags(flags);
        self.given.extend(flags.ids().map(Id::to_string));
        Ok(())
    }
}

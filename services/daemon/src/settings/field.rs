//! How a field of a struct of settings becomes a flag, and is read from flags and files.

use clap::{Arg, ArgAction, ArgMatches};
use cloudlet_core::{Rules, settings::RuleSetting};

use super::{ConfigError, Table, Value};

/// What `--help` shows of a setting.
pub(crate) struct Declaration {
    /// The setting's name, with `_` between the words.
    pub(crate) field: &'static str,
    pub(crate) placeholder: &'static str,
    pub(crate) heading: &'static str,
    pub(crate) help: &'static str,
}

impl Declaration {
    fn flag(&self) -> Arg {
        // clap wants static names. They are made once, when the command line is parsed.
        let long: &str = self.field.replace('_', "-").leak();
        let variable: &str = format!("CLOUDLET_{}", self.field.to_uppercase()).leak();
        Arg::new(self.field)
            .long(long)
            .env(variable)
            .value_name(self.placeholder)
            .help(self.help.trim())
            // "Options" is the section that clap makes for flags without a heading.
            .help_heading(Some(self.heading).filter(|&heading| heading != "Options"))
    }
}

/// A type that [`settings!`](super::settings) can declare. Reading leaves the field as it is unless
/// the source has the setting, so a source that is read later takes precedence.
pub(crate) trait Field {
    fn flags(declared: &Declaration) -> Vec<Arg>;
    fn read_flag(&mut self, name: &'static str, flags: &ArgMatches);
    fn read_key(&mut self, name: &'static str, table: &mut Table) -> Result<(), ConfigError>;
}

impl<T: Value> Field for T {
    fn flags(declared: &Declaration) -> Vec<Arg> {
        vec![T::complete_flag(declared.flag())]
    }

    fn read_flag(&mut self, name: &'static str, flags: &ArgMatches) {
        overwrite(self, flags.get_one(name).cloned());
    }

    fn read_key(&mut self, name: &'static str, table: &mut Table) -> Result<(), ConfigError> {
        table.take(name).map(|value| overwrite(self, value))
    }
}

impl<T: Value> Field for Option<T> {
    fn flags(declared: &Declaration) -> Vec<Arg> {
        T::flags(declared)
    }

    fn read_flag(&mut self, name: &'static str, flags: &ArgMatches) {
        overwrite(self, flags.get_one(name).cloned().map(Some));
    }

    fn read_key(&mut self, name: &'static str, table: &mut Table) -> Result<(), ConfigError> {
        table.take(name).map(|value| overwrite(self, value.map(Some)))
    }
}

/// A list: a flag that may be repeated, values with commas between them, or an array in the file.
impl<T: Value> Field for Vec<T> {
    fn flags(declared: &Declaration) -> Vec<Arg> {
        vec![
            T::complete_flag(declared.flag())
                .action(ArgAction::Append)
                .value_delimiter(T::SEPARATOR),
        ]
    }

    fn read_flag(&mut self, name: &'static str, flags: &ArgMatches) {
        overwrite(self, flags.get_many(name).map(|values| values.cloned().collect()));
    }

    fn read_key(&mut self, name: &'static str, table: &mut Table) -> Result<(), ConfigError> {
        table.take_list(name).map(|values| overwrite(self, values))
    }
}

/// The core declares these settings, and parses their values.
impl Field for Rules {
    fn flags(declared: &Declaration) -> Vec<Arg> {
        let flag = |setting: &'static RuleSetting| {
            let RuleSetting { name: field, placeholder, help, .. } = *setting;
            let flag = Declaration { field, placeholder, help, ..*declared }.flag();
            if setting.is_switch {
                return bool::complete_flag(flag);
            }
            flag.value_parser(|text: &str| {
                setting.set(Rules::default(), text).map(|_| text.to_owned())
            })
        };
        Rules::SETTINGS.iter().map(flag).collect()
    }

    fn read_flag(&mut self, _: &'static str, flags: &ArgMatches) {
        for setting in Rules::SETTINGS {
            let text = match setting.is_switch {
                true => flags.get_one(setting.name).map(bool::to_string),
                false => flags.get_one(setting.name).cloned(),
            };
            if let Some(text) = text {
                *self = setting.set(*self, &text).expect("the flag's parser has checked the value");
            }
        }
    }

    fn read_key(&mut self, _: &'static str, table: &mut Table) -> Result<(), ConfigError> {
        for setting in Rules::SETTINGS {
            let changed = table.take_with(setting.name, |text| setting.set(*self, text))?;
            overwrite(self, changed);
        }
        Ok(())
    }
}

fn overwrite<T>(field: &mut T, given: Option<T>) {
    if let Some(given) = given {
        *field = given;
    }
}

//! How settings are declared and read.
//!
//! [`settings!`] turns one declaration into a flag, an environment variable, a key of the config
//! file and a line of `--help`. The declarations are in three places:
//!
//! | File | Settings |
//! |---|---|
//! | `config/settings.rs` | The node's |
//! | `routes/settings.rs` | A route's, which the daemon uses |
//! | `types/rules.rs` in the core | A route's, which the cache uses, also on the key's home node |

mod error;
mod field;
mod file;
mod hours;
mod rate;
mod values;

pub use self::{error::ConfigError, file::read_text};
pub(crate) use self::{
    field::{Declaration, Field},
    file::Table,
    hours::Hours,
    rate::LinkRate,
    values::{Address, Amount, Limit, Network, Period, Threads, Value},
};

/// Declares a struct of settings, in sections named after the headings of `--help`.
///
/// ```text
/// ["Site"]
/// /// How soon a peer must acknowledge a request, or be passed over
/// peer_timeout("TIME"): Period = "250ms",
/// ```
///
/// This gives the flag `--peer-timeout <TIME>`, the variable `CLOUDLET_PEER_TIMEOUT` and the key
/// `peer-timeout`. The comment is the line of help. The type is a [`Value`], an `Option` of one, or
/// a `Vec` of them for a list. The default is written as a user would write it; without one, it is
/// the type's `Default`.
macro_rules! settings {
    (
        $(#[$attribute:meta])*
        $visibility:vis struct $name:ident {$(
            [$heading:literal]
            $(
                #[doc = $help:literal]
                $field:ident $(($placeholder:literal))?: $type:ty $(= $default:literal)?,
            )+
        )+}
    ) => {
        $(#[$attribute])*
        #[derive(Clone, Debug)]
        $visibility struct $name {$($(
            #[doc = $help]
            $visibility $field: $type,
        )+)+}

        impl Default for $name {
            fn default() -> Self {
                Self {$($( $field: $crate::settings::settings!(@default $($default)?), )+)+}
            }
        }

        impl $name {
            $visibility fn flags() -> Vec<clap::Arg> {
                let mut flags = Vec::new();
                $($(
                    flags.extend(<$type as $crate::settings::Field>::flags(&$crate::settings::Declaration {
                        field: stringify!($field),
                        placeholder: concat!($($placeholder)?),
                        heading: $heading,
                        help: concat!($help $(, " [default: ", $default, "]")?),
                    }));
                )+)+
                flags
            }

            /// Overwrites the settings that a flag or a variable gives.
            $visibility fn read_flags(&mut self, flags: &clap::ArgMatches) {
                $($( $crate::settings::Field::read_flag(&mut self.$field, stringify!($field), flags); )+)+
            }

            /// Overwrites the settings that `table` gives.
            $visibility fn read_table(
                &mut self,
                table: &mut $crate::settings::Table,
            ) -> Result<(), $crate::settings::ConfigError> {
                $($( $crate::settings::Field::read_key(&mut self.$field, stringify!($field), table)?; )+)+
                Ok(())
            }
        }
    };
    (@default) => { Default::default() };
    (@default $text:literal) => { $text.parse().expect("a declared default is valid") };
}

pub(crate) use settings;

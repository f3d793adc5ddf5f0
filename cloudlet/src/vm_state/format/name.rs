//! The names of states and of their files, none of which can lead out of a folder.

use std::{fmt, str::FromStr};

use crate::vm_state::{Fault, StateError, error::Result};

/// The name of a state.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StateName(String);

impl StateName {
    /// The name as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for StateName {
    type Err = StateError;

    fn from_str(name: &str) -> Result<Self> {
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.@:+".contains(&byte);
        // The later of two states with one name has a suffix, which does not count.
        let plain = name
            .rsplit_once('+')
            .filter(|(_, suffix)| suffix.len() == 8)
            .map_or(name, |(plain, _)| plain);
        if (1..=128).contains(&plain.len())
            && name.bytes().all(allowed)
            && !name.starts_with(['.', '-'])
        {
            return Ok(Self(name.into()));
        }
        Err(Fault::Invalid.because(
            "a state's name is 1 to 128 letters, digits or any of . _ - @ : +, and starts with no dot or dash",
        ))
    }
}

impl fmt::Display for StateName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// One file of a state.
#[derive(Clone, PartialEq, prost::Message)]
#[non_exhaustive]
pub struct FileInfo {
    /// Its name, without a folder.
    #[prost(string, tag = "1")]
    pub name: String,
    /// Its length in bytes.
    #[prost(uint64, tag = "2")]
    pub size: u64,
    /// Its BLAKE3 hash.
    #[prost(bytes = "vec", tag = "3")]
    pub hash: Vec<u8>,
}

/// Checks that a file may be called `name`, beside the `earlier` ones of its state.
pub(super) fn check_file_name(name: &str, earlier: &[String]) -> Result<()> {
    let is_odd = |c: char| c.is_control() || c == '/' || c == '\\';
    let problem = match name {
        "" | "." | ".." => "is no name for a file",
        _ if name.len() > 255 => "is longer than 255 bytes",
        _ if name.contains(is_odd) => "has a slash or a control character",
        _ if earlier.iter().any(|other| other == name) => "is the name of two files",
        _ => return Ok(()),
    };
    Err(Fault::Invalid
        .because(format_args!("{:?} {problem}", &name[..name.floor_char_boundary(80)])))
}

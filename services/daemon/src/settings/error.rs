//! The error for a wrong setting or file.

use std::fmt::Display;

/// A wrong setting: where it is, and what is wrong with it, on one line.
#[derive(Debug, thiserror::Error)]
#[error("{place}: {cause}")]
pub struct ConfigError {
    place: String,
    cause: String,
}

impl ConfigError {
    pub(crate) fn new(place: impl Display, cause: impl Display) -> Self {
        Self { place: place.to_string(), cause: cause.to_string().replace('\n', "; ") }
    }
}

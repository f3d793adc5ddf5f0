//! Cluster keys and admin tokens.

use std::{fmt, path::Path, sync::Arc};

use arc_swap::ArcSwapOption;
use aws_lc_rs::{constant_time, hmac};

use crate::{
    hex::hex,
    settings::{ConfigError, read_text},
};

/// A secret that a reload may replace.
pub(crate) type LiveSecret = Arc<ArcSwapOption<Secret>>;

/// Text that no log shows.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Secret(String);

impl Secret {
    /// Reads a secret of at least `min` characters, not counting white space around it.
    pub(crate) fn read(path: &Path, min: usize) -> Result<Self, ConfigError> {
        let secret = read_text(path)?.trim().to_owned();
        match secret.chars().count() {
            found if found < min => Err(ConfigError::new(
                path.display(),
                format!(
                    "the secret has {found} characters and needs {min} or more; `cloudlet keygen` makes one"
                ),
            )),
            _ => Ok(Self(secret)),
        }
    }

    /// `None` if the file is missing or blank.
    pub(super) fn read_if_any(path: &Path, min: usize) -> Result<Option<Self>, ConfigError> {
        let is_blank = matches!(path.try_exists(), Ok(false)) || read_text(path)?.trim().is_empty();
        (!is_blank).then(|| Self::read(path, min)).transpose()
    }

    pub(crate) fn random() -> Self {
        Self(generate_secret())
    }

    /// A key for one purpose, which reveals nothing of the secret or of the keys for others.
    pub(crate) fn derive(&self, purpose: &str) -> hmac::Tag {
        hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, self.0.as_bytes()), purpose.as_bytes())
    }

    /// Whether an `Authorization` header has this secret as its bearer token.
    pub(crate) fn matches_bearer(&self, authorization: Option<&[u8]>) -> bool {
        let parts = authorization.and_then(|value| value.split_at_checked("Bearer ".len()));
        parts.is_some_and(|(scheme, token)| {
            scheme.eq_ignore_ascii_case(b"Bearer ")
                && constant_time::verify_slices_are_equal(self.0.as_bytes(), token).is_ok()
        })
    }
}

impl From<String> for Secret {
    fn from(text: String) -> Self {
        Self(text)
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret")
    }
}

/// Makes a cluster key or an admin token: 256 random bits, in hex.
pub fn generate_secret() -> String {
    hex(&rand::random::<[u8; 32]>())
}

//! The errors, as Kotlin and Swift see them.

use cloudlet_sdk::Error;

/// Why a call failed. An HTTP error, such as 404, is a reply and not one of these.
#[derive(Debug, thiserror::Error, uniffi::Error)]
#[uniffi(flat_error)]
pub enum CloudletError {
    /// The URL is not an absolute http or https URL.
    #[error("{0}")]
    InvalidUrl(String),
    /// A cloudlet's address is not `HOST:PORT`.
    #[error("{0}")]
    InvalidAddress(String),
    /// A header or the method is not valid HTTP, or a call is used out of order.
    #[error("{0}")]
    InvalidRequest(String),
    /// A CA is malformed, or is needed and missing.
    #[error("{0}")]
    InvalidCertificate(String),
    /// The device cache's folder cannot be used.
    #[error("{0}")]
    Storage(String),
    /// No cloudlet gave a reply, and the request was not to go to the cloud.
    #[error("{0}")]
    NoCloudlet(String),
    /// Neither a cloudlet nor the cloud can be reached.
    #[error("{0}")]
    Unreachable(String),
    /// The cloud's certificate is not to be trusted.
    #[error("{0}")]
    Untrusted(String),
    /// The body broke off.
    #[error("{0}")]
    Interrupted(String),
    /// The call was cancelled.
    #[error("the call was cancelled")]
    Cancelled,
    /// A fault in the library itself.
    #[error("{0}")]
    Internal(String),
}

impl From<Error> for CloudletError {
    fn from(error: Error) -> Self {
        let kind = match error {
            Error::InvalidUrl(_) => Self::InvalidUrl,
            Error::InvalidAddress(_) => Self::InvalidAddress,
            Error::InvalidHeader(_) => Self::InvalidRequest,
            Error::InvalidCertificate(_) | Error::NoCa => Self::InvalidCertificate,
            Error::Storage(_) => Self::Storage,
            Error::NoCloudlet(_) => Self::NoCloudlet,
            Error::Unreachable { .. } => Self::Unreachable,
            Error::Untrusted { .. } => Self::Untrusted,
            Error::Interrupted(_) => Self::Interrupted,
            _ => Self::Internal,
        };
        kind(error.to_string())
    }
}

//! Why a fetch failed.

use std::{error::Error as StdError, time::Duration};

/// Why a fetch failed. An HTTP error, such as 404, is not one of these but a [`Reply`](crate::Reply).
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The URL is not an absolute http or https URL, or has a user name in it.
    #[error("invalid URL {0:?}: expected one such as https://api.example.com/menu")]
    InvalidUrl(String),
    /// A cloudlet's address is not `HOST:PORT`.
    #[error("invalid cloudlet address {0:?}: expected HOST:PORT, such as 127.0.0.1:7071")]
    InvalidAddress(String),
    /// The header of this name has a name or a value that HTTP does not allow.
    #[error("invalid header {0:?}")]
    InvalidHeader(String),
    /// A certificate or a name that the client was told to trust is malformed.
    #[error("invalid certificate: {0}")]
    InvalidCertificate(String),
    /// Cloudlets were to be discovered, but the client has no CA to tell them from strangers by.
    #[error("discovered cloudlets need a CA to be checked against, since anyone can advertise one")]
    NoCa,
    /// The device cache's folder cannot be used.
    #[error("cannot use the cache folder {0}")]
    Storage(String),
    /// No cloudlet gave a reply, and the request was not to go to the cloud.
    #[error("no cloudlet gave a reply: {0}")]
    NoCloudlet(String),
    /// No cloudlet gave a reply, and the cloud cannot be reached either.
    #[error("cannot reach {host}: {cause}")]
    #[non_exhaustive]
    Unreachable {
        /// The URL's host.
        host: String,
        /// What went wrong.
        cause: String,
    },
    /// No cloudlet gave a reply, and the cloud's certificate is not to be trusted.
    #[error("cannot trust {host}: {cause}")]
    #[non_exhaustive]
    Untrusted {
        /// The URL's host.
        host: String,
        /// What is wrong with the certificate.
        cause: String,
    },
    /// The body broke off. What has been read of it is not the whole.
    #[error("the body broke off: {0}")]
    Interrupted(String),
}

/// The last error in the chain, which names the cause where the others name only the layer.
pub(crate) fn root_cause<'a>(error: &'a (dyn StdError + 'static)) -> &'a (dyn StdError + 'static) {
    // An I/O error leaves the error that it wraps out of the chain.
    let inner = |&error: &&'a (dyn StdError + 'static)| {
        let wrapped = error.downcast_ref().and_then(std::io::Error::get_ref);
        wrapped.map(|wrapped| wrapped as &dyn StdError).or_else(|| error.source())
    };
    std::iter::successors(Some(error), inner).last().unwrap_or(error)
}

/// The cause to give for a server that has sent nothing for so long.
pub(crate) fn silent(time: Duration) -> String {
    format!("silent for {time:.0?}")
}

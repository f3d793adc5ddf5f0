//! Why a fetch failed.

/// Why a fetch failed. An HTTP error, such as 404, is not one of these but a [`Reply`](crate::Reply).
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The URL is not an absolute http or https URL.
    #[error("invalid URL {0:?}: expected one such as https://api.example.com/menu")]
    InvalidUrl(String),
    /// A cloudlet's address is not `HOST:PORT`.
    #[error("invalid cloudlet address {0:?}: expected HOST:PORT, such as 127.0.0.1:7071")]
    InvalidAddress(String),
    /// The header of this name has a name or a value that HTTP does not allow.
    #[error("invalid header {0:?}")]
    InvalidHeader(String),
    /// No cloudlet gave a reply, and the cloud cannot be reached either.
    #[error("cannot reach {host}: {cause}")]
    #[non_exhaustive]
    Unreachable {
        /// The URL's host.
        host: String,
        /// What went wrong.
        cause: String,
    },
    /// The body broke off. What has been read of it is not the whole.
    #[error("the body broke off: {0}")]
    Interrupted(String),
}

/// The last error in the chain, which names the cause where the others name only the layer.
pub(crate) fn root_cause<'a>(
    error: &'a (dyn std::error::Error + 'static),
) -> &'a (dyn std::error::Error + 'static) {
    std::iter::successors(Some(error), |&error| error.source()).last().unwrap_or(error)
}

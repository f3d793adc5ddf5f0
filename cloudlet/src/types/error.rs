//! Why a request got no whole reply, and why a setting was not understood.

use std::sync::Arc;

/// Why the read path could not deliver a reply, or the rest of its body.
///
/// One failure is handed to every request that waited for the same fill, so it is cheap to clone.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No connection to the origin could be made.
    #[error("{0}")]
    Unreachable(Arc<str>),
    /// The origin sent something that is no reply, or broke one off.
    #[error("{0}")]
    Origin(Arc<str>),
    /// The origin stayed silent for too long.
    #[error("{0}")]
    Timeout(Arc<str>),
    /// The same, and it took no new connection either. Another node may still reach it.
    #[error("{0}")]
    CutOff(Arc<str>),
    /// A peer broke off its reply. The rest of the body may still be had elsewhere.
    #[error("{0}")]
    Peer(Arc<str>),
    /// The object changed while its body was being sent. A new request gets the new version.
    #[error("the object changed at the origin while it was being sent")]
    Changed,
    /// A peer's body does not match the origin's digest. A new request gets it from the origin.
    #[error("a peer's copy does not match the origin's digest")]
    Corrupt,
    /// The node has too many fetches under way.
    #[error("the node has too many fetches under way")]
    Overloaded,
    /// The body was dropped to free its buffers.
    #[error("the body was left unread while the node was short of memory")]
    Reclaimed,
    /// A body that came as a difference, or compressed, has proved wrong. A new request gets it plain.
    #[error("{0}")]
    Damaged(Arc<str>),
}

impl Error {
    /// The same error, with `more` after its message if it has one of its own.
    pub(crate) fn followed_by(mut self, more: &str) -> Self {
        if let Self::Unreachable(text)
        | Self::Origin(text)
        | Self::Timeout(text)
        | Self::CutOff(text) = &mut self
        {
            *text = format!("{text}. {more}").into();
        }
        self
    }

    pub(crate) fn short_body() -> Self {
        Self::Origin("the body is shorter than its headers say".into())
    }
}

/// Text that is not a valid name, size or mode. The message says what would be.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ParseError(pub(crate) &'static str);

//! Says what went wrong with an origin. Errors name the host alone, since the rest of a URL may
//! hold a secret.

use std::{io, sync::Arc};

use cloudlet_core::Error;
use http::Uri;
use tokio::time::error::Elapsed;

use crate::net::{BoxError, root_cause};

/// Why one attempt at a request has got no reply.
#[derive(Clone)]
pub(super) struct SendError {
    stage: Stage,
    error: Arc<dyn std::error::Error + Send + Sync>,
}

/// How far a request has got.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Dialling,
    Unsent,
    Sent,
    /// It was sent on a connection that has died silently.
    Swallowed,
}

pub(super) const DIED_SILENTLY: &str = "its connection has stopped answering";

/// What is known of a request that has got no reply.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Loss {
    /// The origin has not acted on it, so any request may be sent again.
    Unprocessed,
    /// Its connection has died, perhaps because the origin closed it just as it was reused.
    MaybeProcessed,
    /// The same, but the pool has a new connection already.
    Replaced,
    /// Another attempt would fare no better.
    Final,
}

impl SendError {
    pub(super) fn unreachable(error: impl Into<BoxError>) -> Self {
        Self { stage: Stage::Dialling, error: error.into().into() }
    }

    pub(super) fn unsent(error: impl Into<BoxError>) -> Self {
        Self { stage: Stage::Unsent, error: error.into().into() }
    }

    pub(super) fn broken(error: impl Into<BoxError>) -> Self {
        Self { stage: Stage::Sent, error: error.into().into() }
    }

    pub(super) fn swallowed() -> Self {
        Self { stage: Stage::Swallowed, error: BoxError::from(DIED_SILENTLY).into() }
    }

    pub(super) fn loss(&self) -> Loss {
        let first: &(dyn std::error::Error + 'static) = &*self.error;
        let chain = || std::iter::successors(Some(first), |error| error.source());
        let of_hyper = |is: fn(&hyper::Error) -> bool| {
            chain().any(|error| error.downcast_ref().is_some_and(is))
        };
        // h2 fails a stream with the origin's GOAWAY only if it lies past the last one that the
        // origin has taken (RFC 9113, 8.7).
        let was_turned_away = |error: &h2::Error| {
            error.is_remote()
                && (error.is_go_away() || error.reason() == Some(h2::Reason::REFUSED_STREAM))
        };
        if self.stage == Stage::Dialling || of_hyper(hyper::Error::is_parse) {
            Loss::Final
        } else if self.stage == Stage::Swallowed {
            Loss::Replaced
        } else if self.stage == Stage::Unsent
            || of_hyper(hyper::Error::is_canceled)
            || chain().any(|error| error.downcast_ref().is_some_and(was_turned_away))
        {
            Loss::Unprocessed
        } else {
            Loss::MaybeProcessed
        }
    }

    pub(super) fn describe(&self, uri: &Uri) -> Error {
        match self.stage {
            Stage::Dialling => describe(Error::Unreachable, "cannot reach", uri, &*self.error),
            _ => describe(Error::Origin, "no valid reply from", uri, &*self.error),
        }
    }
}

pub(super) fn broken_body(uri: &Uri, error: impl Into<BoxError>) -> Error {
    describe(Error::Origin, "lost the reply from", uri, &*error.into())
}

pub(super) fn host(uri: &Uri) -> &str {
    uri.authority().map_or("", |authority| authority.as_str())
}

fn describe(
    kind: fn(Arc<str>) -> Error,
    what: &str,
    uri: &Uri,
    error: &(dyn std::error::Error + 'static),
) -> Error {
    let cause = root_cause(error);
    let text =
        if cause.is::<Elapsed>() { "the connection timed out".into() } else { cause.to_string() };
    let message = format!("{what} the origin {}: {text}", host(uri)).into();
    let timed_out = cause.is::<Elapsed>()
        || cause.downcast_ref::<io::Error>().is_some_and(|io| io.kind() == io::ErrorKind::TimedOut);
    if timed_out { Error::CutOff(message) } else { kind(message) }
}

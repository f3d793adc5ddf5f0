//! Says what went wrong with an origin. Errors name the host alone, since the rest of a URL may
//! hold a secret.

use std::{io, sync::Arc};

use cloudlet_core::Error;
use http::Uri;
use hyper_util::client::legacy;
use tokio::time::error::Elapsed;

use crate::net::root_cause;

pub(super) fn no_reply(uri: &Uri, error: &legacy::Error) -> Error {
    match error.is_connect() {
        true => describe(Error::Unreachable, "cannot reach", uri, error),
        false => describe(Error::Origin, "no valid reply from", uri, error),
    }
}

pub(super) fn broken_body(uri: &Uri, error: &hyper::Error) -> Error {
    describe(Error::Origin, "lost the reply from", uri, error)
}

/// Whether the origin may have closed a pooled connection just as it was reused.
pub(super) fn is_worth_a_retry(error: &legacy::Error) -> bool {
    let is_malformed = root_cause(error).downcast_ref().is_some_and(hyper::Error::is_parse);
    !error.is_connect() && !is_malformed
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
    let message = format!("{what} the origin {}: {cause}", host(uri)).into();
    let timed_out = cause.is::<Elapsed>()
        || cause.downcast_ref::<io::Error>().is_some_and(|io| io.kind() == io::ErrorKind::TimedOut);
    if timed_out { Error::CutOff(message) } else { kind(message) }
}

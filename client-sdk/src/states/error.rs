//! Why a call about a VM state failed.

use std::{error::Error, fmt::Display};

use tonic::{Code, Status};

/// What kind of thing went wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum StateErrorKind {
    /// A name is not allowed, or the state is past a limit.
    Invalid,
    /// There is no such state, parent or file.
    NotFound,
    /// The name is that of a state with other contents.
    Exists,
    /// The site has no room, or is too busy.
    NoRoom,
    /// The token is missing, wrong or expired.
    Denied,
    /// Data fails its checks.
    Damaged,
    /// No cloudlet answers, or a node or the VM origin has failed. Another try may work.
    Unavailable,
    /// A file on this machine cannot be read or written.
    File,
}

/// Why a call about a VM state failed. The message names the cause.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct StateError {
    kind: StateErrorKind,
    message: String,
    /// The connection broke, so the error is not an answer from the cloudlet.
    pub(super) is_broken_connection: bool,
}

impl StateError {
    /// What kind of thing went wrong.
    pub fn kind(&self) -> StateErrorKind {
        self.kind
    }

    /// The error of a call that a node of release 0.1.0 does not have.
    pub(super) fn of_newer_call(status: Status) -> Self {
        match status.code() {
            Code::Unimplemented => StateErrorKind::Unavailable.because(
                "the node is of an older release, which has neither mounts nor working sets",
            ),
            _ => status.into(),
        }
    }
}

impl StateErrorKind {
    pub(super) fn because(self, cause: impl Display) -> StateError {
        StateError { kind: self, message: cause.to_string(), is_broken_connection: false }
    }

    /// Makes the errors of a file or other `place`.
    pub(super) fn at<E: Display>(self, place: impl Display) -> impl Fn(E) -> StateError {
        move |cause| self.because(format_args!("{place}: {cause}"))
    }
}

impl From<Status> for StateError {
    fn from(status: Status) -> Self {
        if let Some(source) = status.source() {
            let cause = crate::error::root_cause(source);
            let error =
                StateErrorKind::Unavailable.because(format_args!("lost the cloudlet: {cause}"));
            return Self { is_broken_connection: true, ..error };
        }
        let kind = match status.code() {
            Code::InvalidArgument => StateErrorKind::Invalid,
            Code::NotFound => StateErrorKind::NotFound,
            Code::AlreadyExists => StateErrorKind::Exists,
            Code::ResourceExhausted => StateErrorKind::NoRoom,
            Code::Unauthenticated | Code::PermissionDenied => StateErrorKind::Denied,
            Code::DataLoss => StateErrorKind::Damaged,
            Code::Unavailable | Code::DeadlineExceeded => StateErrorKind::Unavailable,
            _ => {
                let why = format!("{}; is that a node's gRPC address?", status.message());
                return StateErrorKind::Unavailable.because(why);
            }
        };
        kind.because(status.message())
    }
}

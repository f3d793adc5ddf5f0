//! Why something could not be done with a VM state.

use std::{fmt::Display, io, path::Path};

/// What kind of thing went wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
#[non_exhaustive]
pub enum Fault {
    /// A node, the VM origin or a disk failed. Another try may work.
    Unavailable = 0,
    /// The request is malformed, or past a limit.
    Invalid = 1,
    /// There is no such state or file.
    NotFound = 2,
    /// The name is that of a state with other contents.
    Exists = 3,
    /// There is no room, or the node is too busy.
    NoRoom = 4,
    /// Data fails its checks, and no good copy was found.
    Damaged = 5,
}

/// Why something could not be done with a VM state. The message names the cause.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct StateError {
    fault: Fault,
    message: String,
}

impl StateError {
    /// What kind of thing went wrong.
    pub fn fault(&self) -> Fault {
        self.fault
    }

    /// The same error, said to have happened at `place`.
    pub(super) fn at(self, place: impl Display) -> Self {
        self.fault.because(format_args!("{place}: {}", self.message))
    }

    pub(super) fn io(path: &Path) -> impl Fn(io::Error) -> Self {
        move |error| {
            let is_full =
                matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded);
            let fault = if is_full { Fault::NoRoom } else { Fault::Unavailable };
            fault.because(error).at(path.display())
        }
    }
}

impl Fault {
    pub(super) fn because(self, cause: impl Display) -> StateError {
        StateError { fault: self, message: cause.to_string() }
    }
}

pub(super) type Result<T> = std::result::Result<T, StateError>;

//! Why a node could not start.

use std::{io, net::SocketAddr};

use cloudlet_core::OpenError;

/// Why a node could not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// An address is in use, or is not one of this machine's.
    #[error("{flag}: cannot listen on {address}: {cause}")]
    Listen {
        /// The flag that names the address.
        flag: &'static str,
        /// The address.
        address: String,
        /// What the system said.
        cause: io::Error,
    },
    /// The node listens on every interface, and cannot tell which one peers should dial.
    #[error(
        "--advertise: needed, since --peer-listen is {0} and the host name has no address that peers can dial"
    )]
    Advertise(SocketAddr),
    /// The data folder cannot be used.
    #[error(transparent)]
    DataDir(#[from] OpenError),
    /// TLS, telemetry or mDNS could not be set up.
    #[error("cannot start: {0}")]
    Setup(Box<dyn std::error::Error + Send + Sync>),
}

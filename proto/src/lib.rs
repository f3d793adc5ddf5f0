//! Cloudlet's gRPC API, generated from the .proto files in this package.

mod headers;

pub use headers::{InvalidHeader, decode_headers, encode_headers};

/// The most body bytes in one message, far below the 4 MiB that gRPC clients accept by default.
pub const MAX_DATA: usize = 256 * 1024;

/// The most requests in one batched get or prefetch hint.
pub const MAX_BATCH: usize = 1024;

/// The DNS-SD service type under which a node advertises its gRPC address.
pub const MDNS_SERVICE: &str = "_cloudlet._tcp.local.";

/// The API that apps call.
pub mod v1 {
    tonic::include_proto!("cloudlet.v1");

    /// The encoded `FileDescriptorSet` of this package, for gRPC reflection.
    pub const DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("public");
}

/// What the nodes of a site say to each other.
pub mod peer {
    /// The first version of the peer protocol.
    pub mod v1 {
        tonic::include_proto!("cloudlet.peer.v1");
    }
}

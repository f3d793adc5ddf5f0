//! The ways into a node: the reverse proxy and the gRPC API.

mod grpc;
mod proxy;
mod thin;

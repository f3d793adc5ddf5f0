//! The ways in for clients: the reverse proxy, and gRPC. A door translates its protocol, and leaves
//! the rest to the pipeline.

mod access;
mod batch;
mod cache_api;
mod get;
mod grpc;
mod members;
mod operator;
mod prefetch;
mod proxy;
mod reports;
mod response;
mod routes;
mod state_access;
mod states;
mod thin;
mod zero_copy;

pub use self::access::state_token;
pub(crate) use self::{
    access::Access,
    batch::BatchEndpoint,
    cache_api::CacheDoor,
    grpc::{GrpcDoor, Health},
    members::MemberDoor,
    operator::OperatorDoor,
    prefetch::PrefetchQueue,
    proxy::ProxyDoor,
    reports::PurgeReports,
    routes::RouteDoor,
    state_access::StateAccessDoor,
    states::StateDoor,
    thin::ThinEndpoint,
};

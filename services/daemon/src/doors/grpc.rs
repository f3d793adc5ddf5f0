//! The gRPC address: the services for apps and operators, with health and reflection.

use std::{convert::Infallible, net::IpAddr, sync::Arc};

use cloudlet_proto::v1::{
    self, cache_service_server::CacheServiceServer, link_service_server::LinkServiceServer,
    member_service_server::MemberServiceServer, route_service_server::RouteServiceServer,
    site_service_server::SiteServiceServer, state_access_service_server::StateAccessServiceServer,
    state_service_server::StateServiceServer,
};
use futures_util::{TryFutureExt, future::MapOk};
use hyper::body::Incoming;
use tonic::service::Routes;
use tonic_health::{ServingStatus, server::HealthReporter};
use tower::Service;

use super::{
    CacheDoor, MemberDoor, OperatorDoor, RouteDoor, StateAccessDoor, StateDoor, get::ClientAddress,
    states::UPLOAD_TIMEOUT, zero_copy,
};
use crate::net::{CLIENT_TIMEOUT, IdleTimeout};

pub(crate) struct GrpcDoor {
    services: Routes,
}

impl GrpcDoor {
    pub(crate) fn new(
        cache: CacheDoor,
        routes: RouteDoor,
        states: StateDoor,
        state_access: StateAccessDoor,
        operator: OperatorDoor,
        members: MemberDoor,
    ) -> (Self, Health) {
        const VALID: &str = "the descriptors were made at build time";
        let reflection = || {
            tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(v1::DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        };
        let (reporter, health) = tonic_health::server::health_reporter();
        let operator = Arc::new(operator);
        let services = Routes::new(CacheServiceServer::new(cache))
            .add_service(RouteServiceServer::new(routes))
            .add_service(StateServiceServer::new(states))
            .add_service(StateAccessServiceServer::new(state_access))
            .add_service(SiteServiceServer::from_arc(operator.clone()))
            .add_service(LinkServiceServer::from_arc(operator))
            .add_service(MemberServiceServer::new(members))
            .add_service(health)
            .add_service(reflection().build_v1().expect(VALID))
            .add_service(reflection().build_v1alpha().expect(VALID));
        (Self { services: services.prepare() }, Health(reporter))
    }

    /// The handler for one connection from `client`.
    pub(crate) fn handler(&self, client: IpAddr) -> Connection {
        Connection { services: self.services.clone(), client: ClientAddress(client) }
    }
}

pub(crate) struct Health(HealthReporter);

impl Health {
    pub(crate) async fn set_serving(&self, serving: bool) {
        let status = if serving { ServingStatus::Serving } else { ServingStatus::NotServing };
        for service in
            ["", v1::cache_service_server::SERVICE_NAME, v1::route_service_server::SERVICE_NAME]
        {
            self.0.set_service_status(service, status).await;
        }
    }
}

/// Handles the calls of one connection.
#[derive(Clone)]
pub(crate) struct Connection {
    services: Routes,
    client: ClientAddress,
}

impl hyper::service::Service<http::Request<Incoming>> for Connection {
    type Response = http::Response<tonic::body::Body>;
    type Error = Infallible;
    type Future = MapOk<
        <Routes as Service<http::Request<IdleTimeout<Incoming>>>>::Future,
        fn(Self::Response) -> Self::Response,
    >;

    fn call(&self, mut request: http::Request<Incoming>) -> Self::Future {
        request.extensions_mut().insert(self.client);
        let is_upload = request.uri().path().starts_with("/cloudlet.v1.State");
        let limit = if is_upload { UPLOAD_TIMEOUT } else { CLIENT_TIMEOUT };
        self.services
            .clone()
            .call(request.map(|body| IdleTimeout::new(body, limit)))
            .map_ok(zero_copy::swap_in)
    }
}

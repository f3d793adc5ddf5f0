//! The gRPC call that tells apps what the site serves.

use cloudlet_proto::v1::{
    ListServedRequest, ListServedResponse, route_service_server::RouteService,
};
use tonic::{Request, Response, Status};

use crate::routes::LiveRoutes;

pub(crate) struct RouteDoor {
    pub(crate) routes: LiveRoutes,
}

#[tonic::async_trait]
impl RouteService for RouteDoor {
    async fn list_served(
        &self,
        _: Request<ListServedRequest>,
    ) -> Result<Response<ListServedResponse>, Status> {
        let prefixes = self.routes.load().served_prefixes().into_iter().collect();
        Ok(Response::new(ListServedResponse { prefixes }))
    }
}

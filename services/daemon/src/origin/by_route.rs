//! Sends a request as its route has it: with the route's headers, and to its backup if need be.
//!
//! This happens on the node that asks the origin. So a route's secrets reach no peer and no store.

use cloudlet_core::{Error, Key};
use cloudlet_http::methods;
use http::Response;

use super::{Frames, Gateway, OriginRequest};
use crate::routes::Route;

impl Gateway {
    /// Sends a `request` for `key`, which `route` leads to.
    pub(crate) async fn send_by_route(
        &self,
        route: &Route,
        key: &Key,
        mut request: OriginRequest<'_>,
    ) -> Result<Response<Frames>, Error> {
        route.add_request_headers(key, &mut request.headers);
        let path = request.url.strip_prefix(route.origin.as_str());
        let Some((backup, path)) = route.backup.as_ref().zip(path) else {
            return self.send(request).await;
        };
        let backup_url = [backup.url.as_str(), path].concat();
        let own_url = request.url.clone();
        let began_with_backup = backup.is_preferred();
        let (first_url, second_url) = match began_with_backup {
            true => (backup_url.into(), own_url),
            false => (own_url, backup_url.into()),
        };

        let first = self.send(OriginRequest { url: first_url, ..request.clone() }).await;
        let may_repeat = match &first {
            Ok(reply) => is_gateway_error(reply) && methods::is_safe(&request.method),
            Err(Error::Overloaded) => false,
            Err(error) => {
                // Any other failure may be this request's own, and must not move all the others.
                if matches!(error, Error::Unreachable(_) | Error::CutOff(_)) {
                    backup.set_preferred(!began_with_backup);
                }
                matches!(error, Error::Unreachable(_)) || request.is_idempotent()
            }
        };
        if !may_repeat || !request.payload.can_start_over() {
            return first;
        }
        match self.send(OriginRequest { url: second_url, ..request }).await {
            Ok(second) if first.is_err() || !is_gateway_error(&second) => Ok(second),
            _ => first,
        }
    }
}

fn is_gateway_error(reply: &Response<Frames>) -> bool {
    matches!(reply.status().as_u16(), 502..=504)
}

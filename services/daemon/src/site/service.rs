//! Answers peers' calls.

use std::sync::Arc;

use cloudlet_core::{Answer, Ask, DigestUpdate, Key, NodeName};
use cloudlet_proto::{
    decode_headers,
    peer::v1::{
        self as peer, DigestKeys, DigestPiece, FetchRequest, FetchResponse, GossipRequest,
        GossipResponse, HelloRequest, HelloResponse, Holders, InvalidateRequest,
        InvalidateResponse, WatchDigestRequest, WatchDigestResponse,
        fetch_response::Event,
        membership_service_server::{MembershipService, MembershipServiceServer},
        object_service_server::{ObjectService, ObjectServiceServer},
        watch_digest_response::Update,
    },
};
use futures_util::{StreamExt, TryStreamExt, stream::BoxStream};
use hyper_util::service::TowerToHyperService;
use tokio::sync::watch;
use tonic::{Request, Response, Status, service::Routes};

use super::{identity::Identity, membership::Inbox};
use crate::{net::Handler, node::Context, wire};

pub(super) fn handler(
    node: Arc<Context>,
    me: watch::Receiver<Identity>,
    inbox: Inbox,
) -> impl Handler<tonic::body::Body> {
    let routes = Routes::new(MembershipServiceServer::new(Members { me, inbox }))
        .add_service(ObjectServiceServer::new(Objects(node)));
    TowerToHyperService::new(routes.prepare())
}

struct Members {
    me: watch::Receiver<Identity>,
    inbox: Inbox,
}

#[tonic::async_trait]
impl MembershipService for Members {
    async fn hello(&self, _: Request<HelloRequest>) -> Result<Response<HelloResponse>, Status> {
        Ok(Response::new(self.me.borrow().clone().into()))
    }

    async fn gossip(
        &self,
        call: Request<GossipRequest>,
    ) -> Result<Response<GossipResponse>, Status> {
        self.inbox.deliver(call.into_inner().packet);
        Ok(Response::new(GossipResponse {}))
    }
}

struct Objects(Arc<Context>);

#[tonic::async_trait]
impl ObjectService for Objects {
    type FetchStream = BoxStream<'static, Result<FetchResponse, Status>>;
    type WatchDigestStream = BoxStream<'static, Result<WatchDigestResponse, Status>>;

    /// Returning the stream sends the acknowledgement. The work starts after that.
    async fn fetch(
        &self,
        call: Request<FetchRequest>,
    ) -> Result<Response<Self::FetchStream>, Status> {
        let (call, cache) = (call.into_inner(), self.0.cache.clone());
        let asker: NodeName = call.asker.parse().map_err(wire::invalid)?;
        let ask = match call.ask() {
            peer::Ask::Probe => Ask::Probe,
            peer::Ask::Copy => Ask::Copy,
            peer::Ask::Home => {
                Ask::Home { tried: call.tried.iter().filter_map(|n| n.parse().ok()).collect() }
            }
            peer::Ask::Fetch => Ask::Fetch,
            peer::Ask::Unspecified => return Err(wire::invalid("unknown kind of request")),
        };
        let get = call.request.unwrap_or_default();
        let key = self.0.routes.for_key(get.url)?;
        let rules = wire::rules(&call.rules.unwrap_or_default())?;
        let headers = decode_headers(get.headers).map_err(wire::invalid)?;
        let request = cloudlet_core::Request::get(key, headers, rules);

        let events = async_stream::try_stream! {
            match cache.answer(&asker, ask, request).await.map_err(wire::status_for_peer)? {
                Answer::Holders(names) => {
                    yield Event::Holders(Holders { names: names.iter().map(ToString::to_string).collect() });
                }
                Answer::Unshareable => yield Event::Unshareable(peer::Unshareable {}),
                Answer::Reply(reply) => {
                    let age_millis = reply.age.unwrap_or_default().as_millis().try_into().unwrap_or(u64::MAX);
                    yield Event::Reply(peer::Reply { head: Some(wire::head(&reply)), age_millis });
                    let mut body = reply.body.into_stream();
                    while let Some(mut bytes) = body.try_next().await.map_err(wire::status)? {
                        while !bytes.is_empty() {
                            yield Event::Data(wire::take_data(&mut bytes));
                        }
                    }
                }
            }
        };
        Ok(Response::new(events.map_ok(|event| FetchResponse { event: Some(event) }).boxed()))
    }

    async fn watch_digest(
        &self,
        _: Request<WatchDigestRequest>,
    ) -> Result<Response<Self::WatchDigestStream>, Status> {
        let updates = self.0.cache.digest_updates();
        let updates =
            updates.ok_or_else(|| Status::failed_precondition("this node keeps no digest"))?;
        let message = |update| {
            let update = match update {
                DigestUpdate::Piece { total, offset, data } => {
                    Update::Piece(DigestPiece { total, offset, data })
                }
                DigestUpdate::Added(hashes) => Update::Added(DigestKeys { hashes }),
            };
            Ok(WatchDigestResponse { update: Some(update) })
        };
        let stopping = self.0.shutdown.begun.clone().cancelled_owned();
        Ok(Response::new(updates.map(message).take_until(stopping).boxed()))
    }

    async fn invalidate(
        &self,
        call: Request<InvalidateRequest>,
    ) -> Result<Response<InvalidateResponse>, Status> {
        self.0.cache.invalidate(&Key::new(call.into_inner().url)).await;
        Ok(Response::new(InvalidateResponse {}))
    }
}

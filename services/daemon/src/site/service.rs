//! Answers peers' calls.

use std::{pin::pin, sync::Arc};

use bytes::Bytes;
use cloudlet_core::{
    Answer, Ask, Cache, DigestUpdate, Interim, InterimSender, Keep, Key, NodeName, Share,
    limits::finishing_reads, placement::Rank, vm_state::States,
};
use cloudlet_proto::{
    decode_headers, encode_headers,
    peer::v1::{
        self as peer, AccountsRequest, AccountsResponse, DigestKeys, DigestPiece, ExchangeRequest,
        ExchangeResponse, ExplainRequest, ExplainResponse, FetchRequest, FetchResponse,
        GiveReceiptsRequest, GiveReceiptsResponse, GossipRequest, GossipResponse, HelloRequest,
        HelloResponse, Holders, KeepRequest, KeepResponse, ReportRequest, ReportResponse,
        StatesRequest, StatesResponse, UnpinRequest, UnpinResponse, WatchDigestRequest,
        WatchDigestResponse,
        fetch_response::Event,
        keep_request::How,
        membership_service_server::{MembershipService, MembershipServiceServer},
        object_service_server::{ObjectService, ObjectServiceServer},
        purge_service_server::{PurgeService, PurgeServiceServer},
        roster_service_server::RosterServiceServer,
        uplink_service_server::UplinkServiceServer,
        watch_digest_response::Update,
    },
    v1::{GetRequest, Head},
};
use futures_util::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use http::HeaderMap;
use hyper_util::service::TowerToHyperService;
use opentelemetry::trace::SpanKind;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tonic::{Request, Response, Status, metadata::MetadataMap, service::Routes};

use super::{
    Accounts, Inspector, Placer, Site, Uplink, identity::Identity, membership::SwimInbox,
    namesakes::Namesakes, roster_service::Roster,
};
use crate::{
    ledger::Ledger,
    net::Handler,
    routes::LiveRoutes,
    telemetry::Span,
    wire::{self, Waiting},
};

pub(super) fn handler(
    service: PeerService,
    site: Arc<Site>,
    me: watch::Receiver<Identity>,
    inbox: SwimInbox,
    namesakes: Arc<Namesakes>,
) -> impl Handler<tonic::body::Body> {
    let service = Arc::new(service);
    let routes = Routes::new(MembershipServiceServer::new(Members { me, site, inbox }))
        .add_service(UplinkServiceServer::from_arc(service.uplink.clone()))
        .add_service(RosterServiceServer::new(Roster { service: service.clone(), namesakes }))
        .add_service(PurgeServiceServer::from_arc(service.clone()))
        .add_service(ObjectServiceServer::from_arc(service));
    TowerToHyperService::new(routes.prepare())
}

struct Members {
    me: watch::Receiver<Identity>,
    site: Arc<Site>,
    inbox: SwimInbox,
}

#[tonic::async_trait]
impl MembershipService for Members {
    async fn hello(&self, _: Request<HelloRequest>) -> Result<Response<HelloResponse>, Status> {
        Ok(self.me.borrow().clone().hello(&self.site.for_clients))
    }

    async fn gossip(
        &self,
        call: Request<GossipRequest>,
    ) -> Result<Response<GossipResponse>, Status> {
        self.inbox.deliver(call.into_inner().packet);
        Ok(Response::new(GossipResponse {}))
    }
}

/// Answers all of a peer's calls but those about membership.
pub(crate) struct PeerService {
    pub(crate) cache: Arc<Cache>,
    pub(crate) states: Arc<States>,
    pub(crate) routes: LiveRoutes,
    pub(crate) ledger: Arc<Ledger>,
    pub(crate) placer: Arc<Placer>,
    pub(crate) inspector: Arc<Inspector>,
    pub(crate) accounts: Arc<Accounts>,
    pub(crate) uplink: Arc<Uplink>,
    pub(crate) stopping: CancellationToken,
}

/// What a peer asks about.
struct Wanted {
    key: Key,
    target: Option<String>,
    headers: HeaderMap,
}

impl PeerService {
    fn read(&self, get: Option<GetRequest>) -> Result<Wanted, Status> {
        let GetRequest { url, headers } = get.unwrap_or_default();
        let (key, target) = wire::decode_key_and_target(url);
        let key = self.routes.load().check_key(key)?;
        if target.as_ref().is_some_and(|it| it.split('?').next() != key.url().split('?').next()) {
            return Err(wire::invalid("a target differs from its key only in the query"));
        }
        Ok(Wanted { key, target, headers: decode_headers(headers).map_err(wire::invalid)? })
    }

    pub(super) fn get(
        &self,
        get: Option<GetRequest>,
        rules: Option<peer::Rules>,
        metadata: &MetadataMap,
    ) -> Result<cloudlet_core::Request, Status> {
        self.request(self.read(get)?, None, rules, metadata)
    }

    fn request(
        &self,
        Wanted { key, target, headers }: Wanted,
        input: Option<Bytes>,
        rules: Option<peer::Rules>,
        metadata: &MetadataMap,
    ) -> Result<cloudlet_core::Request, Status> {
        let mut rules = wire::decode_rules(rules, metadata)?;
        // A node keeps its accounts by its own prices.
        rules.tariff = self.routes.load().tariff_for(key.url());
        let mut request = match input {
            Some(input) => cloudlet_core::Request::post(&key, headers, input, rules),
            None => cloudlet_core::Request::get(key, headers, rules),
        };
        if let Some(target) = target {
            request = request.with_target(target);
        }
        Ok(request.with_harmless(wire::decode_harmless(metadata)))
    }
}

fn interim_event(Interim { status, headers, .. }: &Interim) -> Event {
    Event::Interim(Head {
        status: status.as_u16().into(),
        headers: encode_headers(headers),
        ..Head::default()
    })
}

#[tonic::async_trait]
impl ObjectService for PeerService {
    type FetchStream = BoxStream<'static, Result<FetchResponse, Status>>;
    type WatchDigestStream = BoxStream<'static, Result<WatchDigestResponse, Status>>;

    /// Returning the stream sends the acknowledgement. The work starts after that.
    async fn fetch(
        &self,
        call: Request<FetchRequest>,
    ) -> Result<Response<Self::FetchStream>, Status> {
        let (metadata, _, call) = call.into_parts();
        let waiting = Waiting::of(&metadata);
        let awaited_calls = &self.placer.site.awaited_calls;
        if let Some(news) = waiting.filter(|_| call.ask() == peer::Ask::Probe) {
            awaited_calls.update(news);
            return Ok(Response::new(stream::empty().boxed()));
        }
        let cache = self.cache.clone();
        let asker: NodeName = call.asker.parse().map_err(wire::invalid)?;
        let ask = match call.ask() {
            peer::Ask::Probe => Ask::Probe,
            peer::Ask::Copy => Ask::Copy,
            peer::Ask::Home => {
                Ask::Home { tried: call.tried.iter().filter_map(|n| n.parse().ok()).collect() }
            }
            peer::Ask::Fetch => Ask::Fetch,
            peer::Ask::Store => Ask::Store { parcel: call.parcel.clone() },
            peer::Ask::StaleForSilence => Ask::Stale { origin_answered: false },
            peer::Ask::StaleForError => Ask::Stale { origin_answered: true },
            peer::Ask::Unspecified => return Err(wire::invalid("unknown kind of request")),
        };
        let mut wanted = self.read(call.request)?;
        let span =
            Span::start(SpanKind::Server, "answer peer", wanted.key.url(), &mut wanted.headers);
        let request = self.request(wanted, call.input, call.rules, &metadata)?;
        let (request, listed) = awaited_calls.follow(request, waiting);
        let (sender, mut interims) = InterimSender::channel();

        let events = async_stream::try_stream! {
            let _held = (span, listed);
            let mut answer = pin!(cache.answer(&asker, ask, request.with_interims(sender)));
            let answer = loop {
                let interim = tokio::select! {
                    biased;
                    Some(interim) = interims.recv() => interim,
                    answer = &mut answer => break answer,
                };
                yield interim_event(&interim);
            };
            while let Ok(interim) = interims.try_recv() {
                yield interim_event(&interim);
            }
            match answer.map_err(wire::status_for_peer)? {
                Answer::Holders(names) => {
                    yield Event::Holders(Holders { names: names.iter().map(ToString::to_string).collect() });
                }
                Answer::Unshareable => yield Event::Unshareable(peer::Unshareable {}),
                Answer::Reply(reply) => {
                    let age_millis = reply.age.unwrap_or_default().as_millis().try_into().unwrap_or(u64::MAX);
                    let head = Some(wire::head(&reply));
                    let primary = reply.rank == Rank::Primary;
                    yield Event::Reply(peer::Reply { head, age_millis, primary, provenance: reply.provenance });
                    let mut body = reply.body.into_stream();
                    while let Some(mut bytes) = body.try_next().await.map_err(wire::status_for_peer)? {
                        while !bytes.is_empty() {
                            yield Event::Data(wire::take_data(&mut bytes));
                        }
                    }
                }
            }
        };
        let messages = events.map_ok(|event| FetchResponse { event: Some(event) });
        Ok(Response::new(finishing_reads(messages.boxed())))
    }

    async fn watch_digest(
        &self,
        _: Request<WatchDigestRequest>,
    ) -> Result<Response<Self::WatchDigestStream>, Status> {
        let updates = self.cache.digest_updates();
        let updates =
            updates.ok_or_else(|| Status::failed_precondition("this node keeps no digest"))?;
        let message = |update| {
            let update = match update {
                DigestUpdate::Piece { total, offset, data } => {
                    Update::Piece(DigestPiece { total, offset, data })
                }
                DigestUpdate::Added(hashes) => Update::Added(DigestKeys { hashes }),
                DigestUpdate::Removed(hashes) => Update::Removed(DigestKeys { hashes }),
            };
            Ok(WatchDigestResponse { update: Some(update) })
        };
        let stopping = self.stopping.clone().cancelled_owned();
        Ok(Response::new(updates.map(message).take_until(stopping).boxed()))
    }

    async fn keep(&self, call: Request<KeepRequest>) -> Result<Response<KeepResponse>, Status> {
        let (metadata, _, KeepRequest { request, rules, how }) = call.into_parts();
        let keep = how.and_then(|how| match how {
            How::ExpectedShare(share) => Share::new(share).map(Keep::Expecting),
            How::Pin(pin) => Some(if pin { Keep::Pin } else { Keep::Warm }),
        });
        let keep = keep.ok_or_else(|| wire::invalid("unknown way of keeping"))?;
        let bytes = self.placer.keep_here(self.get(request, rules, &metadata)?, keep).await?;
        Ok(Response::new(KeepResponse { bytes }))
    }

    async fn states(
        &self,
        call: Request<StatesRequest>,
    ) -> Result<Response<StatesResponse>, Status> {
        let StatesRequest { asker, call } = call.into_inner();
        let answer = self.states.answer(&asker.parse().map_err(wire::invalid)?, call).await;
        Ok(Response::new(StatesResponse { answer }))
    }

    async fn report(&self, _: Request<ReportRequest>) -> Result<Response<ReportResponse>, Status> {
        Ok(Response::new(self.inspector.report().await))
    }

    async fn explain(
        &self,
        call: Request<ExplainRequest>,
    ) -> Result<Response<ExplainResponse>, Status> {
        let (metadata, _, ExplainRequest { request, rules }) = call.into_parts();
        Ok(Response::new(ExplainResponse {
            finding: Some(self.inspector.finding(&self.get(request, rules, &metadata)?).await),
        }))
    }

    async fn give_receipts(
        &self,
        call: Request<GiveReceiptsRequest>,
    ) -> Result<Response<GiveReceiptsResponse>, Status> {
        self.ledger.accept(call.into_inner().receipts).await?;
        Ok(Response::new(GiveReceiptsResponse {}))
    }

    async fn accounts(
        &self,
        call: Request<AccountsRequest>,
    ) -> Result<Response<AccountsResponse>, Status> {
        self.accounts.own(call.into_inner().wanted).await.map(Response::new)
    }

    async fn unpin(&self, call: Request<UnpinRequest>) -> Result<Response<UnpinResponse>, Status> {
        self.cache.unpin(&wire::decode_key(call.into_inner().url)).await;
        Ok(Response::new(UnpinResponse {}))
    }
}

#[tonic::async_trait]
impl PurgeService for PeerService {
    async fn exchange(
        &self,
        call: Request<ExchangeRequest>,
    ) -> Result<Response<ExchangeResponse>, Status> {
        let ExchangeRequest { asker, exchange } = call.into_inner();
        let cache = &self.cache;
        let asker = asker.parse().map_err(wire::invalid)?;
        let exchange = cache.answer_exchange(&asker, exchange).await.map_err(wire::status)?;
        Ok(Response::new(ExchangeResponse { name: cache.member().name.to_string(), exchange }))
    }
}

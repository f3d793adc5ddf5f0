//! Asks a peer for an object, and never waits long on one that has died or frozen.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use cloudlet_core::{Answer, Ask, Body, Error, PeerError, Reply, Request, Source, placement::Rank};
use cloudlet_proto::{
    decode_headers, encode_headers,
    peer::v1::{self as peer, FetchRequest, FetchResponse, fetch_response::Event},
    v1,
};
use futures_util::StreamExt;
use http::{HeaderMap, StatusCode};
use opentelemetry::trace::SpanKind;
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;
use tonic::{Status, Streaming};

use super::{Site, awaited::keep_told, link::PeerLink};
use crate::{
    net::spelling,
    telemetry::Span,
    wire::{self, Waiting},
};

pub(super) async fn ask(
    site: Arc<Site>,
    link: Arc<PeerLink>,
    ask: Ask,
    request: &Request,
) -> Result<Answer, PeerError> {
    let mut tried = Vec::new();
    let mut parcel = Bytes::new();
    let ask = match ask {
        Ask::Probe => peer::Ask::Probe,
        Ask::Copy => peer::Ask::Copy,
        Ask::Home { tried: nodes } => {
            tried = nodes.iter().map(ToString::to_string).collect();
            peer::Ask::Home
        }
        Ask::Fetch => peer::Ask::Fetch,
        Ask::Store { parcel: bytes } => {
            parcel = bytes;
            peer::Ask::Store
        }
        Ask::Stale { origin_answered: false } => peer::Ask::StaleForSilence,
        Ask::Stale { origin_answered: true } => peer::Ask::StaleForError,
    };
    // The acknowledgement comes only once a parcel has arrived.
    let ack_timeout = site.peer_timeout * if ask == peer::Ask::Store { 8 } else { 1 };
    let url = request.key().url();
    let mut headers = request.headers().clone();
    let may_fetch = matches!(ask, peer::Ask::Home | peer::Ask::Fetch);
    if may_fetch {
        spelling::note(&mut headers, request.extensions());
    }
    let mut span = Span::start(SpanKind::Client, "ask peer", url, &mut headers);
    span.note("cloudlet.peer", link.member.name.as_str());
    span.note("cloudlet.ask", ask.as_str_name());
    let mut sent = wire::call_about(request, |rules| FetchRequest {
        input: request.key().input().cloned(),
        request: Some(v1::GetRequest {
            url: match may_fetch {
                true => wire::encode_key_and_target(request),
                false => wire::encode_key(request.key()),
            },
            headers: encode_headers(&headers),
        }),
        rules: Some(rules),
        ask: ask.into(),
        asker: site.me.to_string(),
        tried,
        parcel,
    });
    let awaited = request.awaited();
    let waiting = may_fetch.then(|| Waiting { call: rand::random(), is_awaited: awaited.get() });
    waiting.inspect(|waiting| waiting.attach(sent.metadata_mut()));
    let mut call = Call { site, link, _span: span, teller: None };
    let acknowledged = timeout(ack_timeout, call.link.objects().fetch(sent)).await;
    let mut events =
        acknowledged.map_err(|_| call.silent())?.map_err(|s| call.failed(&s))?.into_inner();
    // Only now, so that no news overtakes the call.
    call.teller = waiting.map(|told| keep_told(call.link.clone(), told, awaited));

    let mut event = call.next(&mut events).await?;
    while let Some(Event::Interim(head)) = event {
        if let Some((interims, (status, headers))) = request.interims().zip(parts(head)) {
            interims.send(status, headers);
        }
        event = call.next(&mut events).await?;
    }
    match event {
        Some(Event::Holders(holders)) => {
            Ok(Answer::Holders(holders.names.iter().filter_map(|name| name.parse().ok()).collect()))
        }
        Some(Event::Reply(start)) => {
            reply(start, call.body(events)).map(Answer::Reply).ok_or_else(malformed)
        }
        Some(Event::Unshareable(_)) => Ok(Answer::Unshareable),
        Some(Event::Data(_) | Event::Interim(_)) | None => Err(malformed()),
    }
}

fn reply(start: peer::Reply, body: Body) -> Option<Reply> {
    let head = start.head?;
    let source = if head.source() == v1::Source::Origin { Source::Origin } else { Source::Peer };
    let (status, headers) = parts(head)?;
    let mut reply = Reply::from_origin(status, headers, body);
    reply.provenance = start.provenance;
    reply.source = source;
    reply.age = Some(Duration::from_millis(start.age_millis));
    reply.rank = if start.primary { Rank::Primary } else { Rank::Secondary };
    Some(reply)
}

fn parts(head: v1::Head) -> Option<(StatusCode, HeaderMap)> {
    StatusCode::from_u16(head.status.try_into().ok()?).ok().zip(decode_headers(head.headers).ok())
}

fn malformed() -> PeerError {
    PeerError::Failed(Error::Peer("a peer sent a malformed answer".into()))
}

struct Call {
    site: Arc<Site>,
    link: Arc<PeerLink>,
    _span: Span,
    teller: Option<AbortOnDropHandle<()>>,
}

impl Call {
    async fn next(
        &self,
        events: &mut Streaming<FetchResponse>,
    ) -> Result<Option<Event>, PeerError> {
        tokio::select! {
            biased;
            message = events.message() => match message {
                Ok(Some(message)) => message.event.map(Some).ok_or_else(malformed),
                Ok(None) => Ok(None),
                Err(status) => Err(self.failed(&status)),
            },
            () = self.link.stops_answering(&self.site) => Err(PeerError::Silent),
        }
    }

    fn body(self, mut events: Streaming<FetchResponse>) -> Body {
        let cause = |error| match error {
            PeerError::Failed(error) => error,
            silent => Error::Peer(silent.to_string().into()),
        };
        let body = async_stream::try_stream! {
            while let Some(event) = self.next(&mut events).await.map_err(cause)? {
                match event {
                    Event::Data(data) => yield data,
                    _ => Err(cause(malformed()))?,
                }
            }
        };
        Body::Stream(body.boxed())
    }

    fn failed(&self, status: &Status) -> PeerError {
        self.link.failed(&self.site, status)
    }

    fn silent(&self) -> PeerError {
        self.site.set_silent(&self.link, true);
        PeerError::Silent
    }
}

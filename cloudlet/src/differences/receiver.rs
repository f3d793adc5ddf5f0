//! A site's end: offers a dictionary with a fill's request, and decodes the reply.

use std::{sync::Arc, time::Duration};

use cloudlet_http::range::content_length;
use dashmap::DashMap;
use futures_util::{StreamExt, TryStreamExt};
use http::{HeaderMap, StatusCode, header};

use super::{
    Dictionaries,
    codec::{Damage, Decoder, Dictionary},
    dictionaries::Candidate,
    expected::Expected,
    fields::{self, FROM_PARENT, has_member},
    gathered::Gathered,
    similar::may_be_versioned,
};
use crate::{
    Body, ByteStream, Error, Reply, Request,
    consistency::{MAX_DICTIONARY, PLAIN_BODY, USE_AS_DICTIONARY, is_dictionary},
    limits::{Loss, TransferMemory, shelved},
    store::Stored,
    types::KeyHash,
    upstream::Upstream,
};

/// A body that is decoded within this time is verified before any of it is used, so the whole one
/// can take its place unnoticed. A slower one goes on to its clients, all but its last bytes.
const HOLD_BACK: Duration = Duration::from_secs(1);

/// For so long, an object whose coded body has failed its clients is asked for plain.
const DISTRUSTED_FOR: Duration = Duration::from_secs(60);
const MAX_DISTRUSTED: u64 = 4096;

pub(crate) struct Receiver {
    upstream: Upstream,
    dictionaries: Arc<Dictionaries>,
    memory: Arc<TransferMemory>,
    /// For each origin that has answered this node: whether it has ever made or offered differences.
    makes_differences: DashMap<Box<str>, bool>,
    distrusted: moka::sync::Cache<KeyHash, ()>,
}

impl Receiver {
    pub(crate) fn new(
        upstream: Upstream,
        dictionaries: Arc<Dictionaries>,
        memory: Arc<TransferMemory>,
    ) -> Self {
        let distrusted =
            moka::sync::Cache::builder().max_capacity(MAX_DISTRUSTED).time_to_live(DISTRUSTED_FOR);
        Self {
            upstream,
            dictionaries,
            memory,
            makes_differences: DashMap::new(),
            distrusted: distrusted.build(),
        }
    }

    /// Sends a fill's `request` for a whole object, of which this node may have a `stale` copy.
    /// The reply is as the origin would have sent it without any of this.
    pub(crate) async fn fetch(
        &self,
        request: &Request,
        stale: Option<&Stored>,
    ) -> Result<Reply, Error> {
        let gateway = &self.upstream.gateway;
        // A client's own dictionary would make the reply useless to all others.
        let mut offering = request.clone();
        fields::take_offer(&mut offering.headers);
        if self.distrusted.contains_key(&request.key.hash()) || self.memory.is_tight() {
            return gateway.send(&offering).await;
        }
        let candidate = self.candidate(request, stale).await;
        offering.takes_zstd = true;
        if let Some(Candidate { hash, facts, .. }) = &candidate {
            fields::add_offer(&mut offering.headers, hash, &facts.id);
        }
        let mut reply = gateway.send(&offering).await?;
        let is_parents = self.take_note(request, &mut reply.headers);
        let is_dcz = has_member(&reply.headers, &header::CONTENT_ENCODING, "dcz");
        if !(is_dcz || is_parents) || reply.status == StatusCode::NOT_MODIFIED {
            return Ok(reply);
        }
        let cause = match Box::pin(self.decode(request, reply, is_dcz.then_some(candidate))).await {
            Ok(reply) => return Ok(reply),
            Err(cause) => cause,
        };
        tracing::warn!(origin = request.key.root(), %cause, "a coded body is of no use, so the whole one is fetched");
        fields::take_offer(&mut offering.headers);
        offering.takes_zstd = false;
        let mut reply = gateway.send(&offering).await?;
        self.take_note(request, &mut reply.headers);
        match has_member(&reply.headers, &header::CONTENT_ENCODING, "dcz") {
            true => {
                Err(Error::Origin("the origin sends a difference where none is asked for".into()))
            }
            false => Ok(reply),
        }
    }

    /// A miss waits for the peers only where they may well have a dictionary that the origin takes.
    async fn candidate(&self, request: &Request, stale: Option<&Stored>) -> Option<Candidate> {
        let key = &request.key;
        let asks_peers = match self.makes_differences.get(key.root()).map(|it| *it) {
            _ if stale.is_some_and(|stale| is_dictionary(&stale.head)) => true,
            Some(makes_them) => makes_them,
            None => may_be_versioned(key) || self.upstream.site.is_held(key.hash()) == Some(true),
        };
        let variant = stale.map_or(0, |stale| stale.entry.slot.variant);
        self.dictionaries.best(key, variant, asks_peers).await
    }

    /// Learns from the headers of a `reply`, and takes off what is only for this node. True if a
    /// parent has coded the body.
    fn take_note(&self, request: &Request, reply: &mut HeaderMap) -> bool {
        let makes_them =
            reply.remove(FROM_PARENT).is_some() || reply.contains_key(USE_AS_DICTIONARY);
        let root = request.key.root();
        let known = self.makes_differences.get(root).map(|it| *it);
        if known < Some(makes_them) {
            self.makes_differences.insert(root.into(), makes_them);
        }
        let was_coded = fields::restore_vary(reply);
        let is_zstd = has_member(reply, &header::CONTENT_ENCODING, "zstd");
        is_zstd && (was_coded || reply.contains_key(PLAIN_BODY))
    }

    /// `offered` is set for a difference, and has the dictionary that was offered for it.
    async fn decode(
        &self,
        request: &Request,
        mut reply: Reply,
        offered: Option<Option<Candidate>>,
    ) -> Result<Reply, Error> {
        let unusable = |why: &str| Error::Origin(why.into());
        if reply.status != StatusCode::OK {
            return Err(unusable("it is not the whole object"));
        }
        let dictionary = match offered {
            Some(None) => return Err(unusable("no dictionary was offered")),
            Some(Some(candidate)) => {
                let read = self.dictionaries.read(&candidate).await;
                Some(read.ok_or_else(|| unusable("the dictionary has gone"))?)
            }
            None => None,
        };
        let expected = Expected::of(&reply.headers);
        let length = expected.length;
        if length.max(content_length(&reply.headers)) > Some(MAX_DICTIONARY) {
            return Err(unusable(&Damage::TooLong.to_string()));
        }
        let held = length.unwrap_or(MAX_DICTIONARY)
            + dictionary.as_ref().map_or(0, |it| it.bytes.len() as u64);
        let body = self.decoded(request.key.hash(), reply.body.into_stream(), dictionary, expected);
        let (length, body) = match Gathered::read(body, HOLD_BACK, &self.memory).await {
            Gathered::Failed(_, error) => {
                self.distrusted.invalidate(&request.key.hash());
                return Err(error);
            }
            Gathered::Whole(body) => (Some(body.len() as u64), Body::Full(body)),
            Gathered::Unfinished(body) => {
                (length, Body::Stream(shelved(body, &self.memory, Loss::Resumes, held)))
            }
        };
        reply.body = body;
        if !reply.headers.contains_key(PLAIN_BODY) {
            // They may be of the coded bytes.
            for name in ["repr-digest", "content-digest", "content-md5"] {
                reply.headers.remove(name);
            }
        }
        reply.headers.remove(header::CONTENT_ENCODING);
        reply.headers.remove(header::CONTENT_LENGTH);
        reply.headers.extend(length.map(|length| (header::CONTENT_LENGTH, length.into())));
        Ok(reply)
    }

    /// The plain body, whose last bytes come only once all of it has proved right.
    fn decoded(
        &self,
        key: KeyHash,
        mut coded: ByteStream,
        dictionary: Option<Dictionary>,
        mut expected: Expected,
    ) -> ByteStream {
        let savings = self.upstream.savings.clone();
        let distrusted = self.distrusted.clone();
        let damaged = move |damage: Damage| {
            distrusted.insert(key, ());
            Error::Damaged(format!("the body crossed the link in a coding, and {damage}").into())
        };
        // As with a peer's body, the rest can be had elsewhere: plain, by a range.
        let broken = |error: Error| Error::Peer(error.to_string().into());
        let plain = async_stream::try_stream! {
            let mut decoder = Decoder::new(dictionary.as_ref()).map_err(&damaged)?;
            let mut received = 0;
            let mut last = None;
            while let Some(mut input) = coded.try_next().await.map_err(broken)? {
                received += input.len() as u64;
                (received <= MAX_DICTIONARY).then_some(()).ok_or(Damage::TooLong).map_err(&damaged)?;
                expected.note_coded(&input);
                while let Some(bytes) = decoder.step(&mut input).map_err(&damaged)? {
                    expected.note_plain(&bytes);
                    if let Some(ready) = last.replace(bytes) {
                        yield ready;
                    }
                }
            }
            let length = decoder.finish().and_then(|it| expected.verify(it)).map_err(&damaged)?;
            savings.count_difference(length.saturating_sub(received));
            if let Some(last) = last {
                yield last;
            }
        };
        plain.boxed()
    }
}

//! Goes on with a body that breaks off or stalls, from another cloudlet or the cloud.
//!
//! With a strong validator, only the rest is asked for. Without one, the whole is fetched again,
//! and used only if it starts with the very bytes that the app has had.

use std::{
    ops::Range,
    sync::Arc,
    time::{Duration, UNIX_EPOCH},
};

use cloudlet_http::{
    Validators,
    range::{content_length, parse_open_content_range},
};
use futures_util::{StreamExt, stream};
use http::{
    HeaderMap, HeaderName, HeaderValue, StatusCode,
    header::{
        CONTENT_ENCODING, CONTENT_RANGE, CONTENT_TYPE, ETAG, IF_MODIFIED_SINCE, IF_NONE_MATCH,
        IF_RANGE, LAST_MODIFIED, RANGE,
    },
};
use tokio::time::sleep;

use super::race::Servers;
use crate::{
    Error, Reach, Reply,
    outgoing::{Kind, Outgoing},
    transfer::{Piece, Pieces, Transfer},
};

/// The pauses before each try that brings nothing new. The last outlasts a change of network.
const TRIES: [Duration; 3] = [Duration::ZERO, Duration::ZERO, Duration::from_secs(1)];

/// A reply whose body starts with `transfer`, and goes on with others if it must.
pub(super) fn resuming(servers: Arc<Servers>, request: Outgoing, transfer: Transfer) -> Reply {
    let Transfer { status, headers, source, why_direct, body } = transfer;
    let mut download = Download::new(servers, request, status, &headers);
    let body = async_stream::try_stream! {
        let mut pieces = body.peekable();
        while let Some(piece) = pieces.next().await {
            match piece {
                Ok(Piece::Data(data)) => {
                    download.count(&data);
                    yield data;
                }
                _ if download.length == Some(download.done) => break,
                Ok(Piece::Stalled) => {
                    let rest = tokio::select! {
                        biased;
                        _ = std::pin::Pin::new(&mut pieces).peek() => continue,
                        rest = download.rest_eventually() => rest,
                    };
                    pieces = rest.peekable();
                }
                Err(cause) => {
                    pieces = download.rest().await.map_err(|_| Error::Interrupted(cause))?.peekable();
                }
            }
        }
    };
    Reply { status, headers, source, why_direct, body: body.boxed() }
}

/// Why the rest of a body cannot be had.
enum NoRest {
    NoNetwork,
    /// The request may not be repeated, or the object has changed.
    Impossible,
}

/// How far a body has come, and how to ask for more of it.
struct Download {
    servers: Arc<Servers>,
    request: Outgoing,
    proof: Proof,
    /// What another reply must have in common with the first.
    must_match: [(HeaderName, Option<HeaderValue>); 3],
    length: Option<u64>,
    done: u64,
    /// The tries that have been made since the last byte arrived.
    tries: usize,
}

/// How it is shown that another reply continues the first.
enum Proof {
    /// By this header's value. The body starts at `start` in the object.
    Validator { name: HeaderName, value: HeaderValue, start: u64 },
    /// By its status, its length and the hash of its start.
    Content(StatusCode, Box<blake3::Hasher>),
    /// The request must not be repeated, or its reply would be another.
    None,
}

impl Download {
    fn new(
        servers: Arc<Servers>,
        request: Outgoing,
        status: StatusCode,
        headers: &HeaderMap,
    ) -> Self {
        let is_live = headers
            .get(CONTENT_TYPE)
            .is_some_and(|kind| kind.as_bytes().starts_with(b"text/event-stream"));
        let proof = match (&request.kind, strong_validator(headers), start(status, headers)) {
            (Kind::Once(_), ..) => Proof::None,
            _ if is_live => Proof::None,
            (Kind::Get, Some(name), Some(start)) => {
                Proof::Validator { value: headers[&name].clone(), name, start }
            }
            _ => Proof::Content(status, Box::default()),
        };
        let must_match = [CONTENT_ENCODING, CONTENT_TYPE, ETAG].map(|name| {
            let value = headers.get(&name).cloned();
            (name, value)
        });
        Self { servers, request, proof, must_match, length: length(headers), done: 0, tries: 0 }
    }

    fn count(&mut self, data: &[u8]) {
        self.done += data.len() as u64;
        self.tries = 0;
        if let Proof::Content(_, hasher) = &mut self.proof {
            hasher.update(data);
        }
    }

    /// The bytes that the app has not had yet.
    async fn rest(&mut self) -> Result<Pieces, NoRest> {
        let request = self.request_for_rest().ok_or(NoRest::Impossible)?;
        while let Some(&pause) = TRIES.get(self.tries) {
            let is_first = self.tries == 0;
            self.tries += 1;
            sleep(pause).await;
            let transfer = match is_first {
                true => self.servers.race(&request, Reach::Cloud).await,
                false => self.servers.direct(&request).await,
            };
            let Ok(transfer) = transfer else { continue };
            match self.join(transfer).await {
                // A cloudlet may have another version than the cloud.
                None if is_first => {}
                rest => return rest.ok_or(NoRest::Impossible),
            }
        }
        Err(NoRest::NoNetwork)
    }

    /// The same, for as long as it takes. The stalled body's own timeout ends the wait.
    async fn rest_eventually(&mut self) -> Pieces {
        loop {
            match self.rest().await {
                Ok(rest) => return rest,
                Err(NoRest::NoNetwork) => self.tries = TRIES.len() - 1,
                Err(NoRest::Impossible) => std::future::pending().await,
            }
        }
    }

    fn request_for_rest(&self) -> Option<Outgoing> {
        let mut request = Outgoing { waited: Duration::ZERO, ..self.request.clone() };
        match &self.proof {
            Proof::None => return None,
            Proof::Content(..) => {}
            Proof::Validator { value, start, .. } => {
                let last = self.length.and_then(|length| start.checked_add(length)?.checked_sub(1));
                let last = last.map(|last| last.to_string()).unwrap_or_default();
                let range = format!("bytes={}-{last}", start.checked_add(self.done)?);
                request.headers.remove(IF_NONE_MATCH);
                request.headers.remove(IF_MODIFIED_SINCE);
                request.headers.try_insert(RANGE, range.try_into().ok()?).ok()?;
                request.headers.try_insert(IF_RANGE, value.clone()).ok()?;
            }
        }
        Some(request)
    }

    /// The part of `transfer` that follows what is done, if it is the same object.
    async fn join(&self, Transfer { status, headers, body, .. }: Transfer) -> Option<Pieces> {
        if self.must_match.iter().any(|(name, value)| headers.get(name) != value.as_ref()) {
            return None;
        }
        match &self.proof {
            Proof::Validator { name, value, start: ours } if headers.get(name) == Some(value) => {
                let overlap = ours.checked_add(self.done)?.checked_sub(start(status, &headers)?)?;
                let (_, rest) = skip(body, overlap).await?;
                Some(match self.length {
                    Some(length) => exactly(rest, length.checked_sub(self.done)?),
                    None if status == StatusCode::OK => rest,
                    None => exactly(rest, total(&headers)?.checked_sub(self.done)?),
                })
            }
            Proof::Content(ours, hasher) if status == *ours && length(&headers) == self.length => {
                let (skipped, rest) = skip(body, self.done).await?;
                (skipped == hasher.finalize()).then_some(rest)
            }
            _ => None,
        }
    }
}

/// The hash of the first `count` bytes, and the others.
async fn skip(mut body: Pieces, mut count: u64) -> Option<(blake3::Hash, Pieces)> {
    let mut hasher = blake3::Hasher::new();
    while count > 0 {
        let Piece::Data(mut data) = body.next().await?.ok()? else { return None };
        let skipped = data.split_to(count.min(data.len() as u64) as usize);
        count -= skipped.len() as u64;
        hasher.update(&skipped);
        if !data.is_empty() {
            body = stream::iter([Ok(Piece::Data(data))]).chain(body).boxed();
        }
    }
    Some((hasher.finalize(), body))
}

/// The first `count` bytes. A server may send more than the range that it was asked for, or less.
fn exactly(mut body: Pieces, mut count: u64) -> Pieces {
    Box::pin(async_stream::try_stream! {
        while count > 0 {
            let mut piece = body.next().await.ok_or("the range ends early")??;
            if let Piece::Data(data) = &mut piece {
                data.truncate(count.min(data.len() as u64) as usize);
                count -= data.len() as u64;
            }
            yield piece;
        }
    })
}

/// The header that changes whenever a byte of the body does, if there is one.
fn strong_validator(headers: &HeaderMap) -> Option<HeaderName> {
    // Without a `Date`, the reply is taken to be older than any change, so no date is strong.
    let is_strong = Validators::of(headers, UNIX_EPOCH).are_strong();
    is_strong.then(|| if headers.contains_key(ETAG) { ETAG } else { LAST_MODIFIED })
}

/// Where a reply's body starts in the object.
fn start(status: StatusCode, headers: &HeaderMap) -> Option<u64> {
    match status {
        StatusCode::OK => Some(0),
        StatusCode::PARTIAL_CONTENT => content_range(headers).map(|(span, _)| span.start),
        _ => None,
    }
}

/// The length of a reply's body.
fn length(headers: &HeaderMap) -> Option<u64> {
    content_length(headers)
        .or_else(|| content_range(headers).map(|(span, _)| span.end - span.start))
}

/// The length of the object that a reply has a part of.
fn total(headers: &HeaderMap) -> Option<u64> {
    content_range(headers).and_then(|(_, total)| total)
}

fn content_range(headers: &HeaderMap) -> Option<(Range<u64>, Option<u64>)> {
    parse_open_content_range(headers.get(CONTENT_RANGE)?)
}

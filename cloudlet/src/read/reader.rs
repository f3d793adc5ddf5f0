//! Streams one version of a body to one client: from the window, the store, or a further fill.

use std::{ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use cloudlet_http::{MAX_LENGTH, coding::takes_gzip, validators::CONDITIONS};
use futures_util::{StreamExt, TryStreamExt, stream::try_unfold};
use http::{HeaderValue, header};
use tokio::time::{Instant, sleep};
use xxhash_rust::xxh3::Xxh3;

use super::ReadPath;
use crate::{
    Body, ByteStream, Error, Request,
    consistency::{Digests, Head, purge::Mark},
    fill::{CollapseScope, Need, Outcome, Read, Role, Tap},
    store::Entry,
    types::SLICE,
};

/// How many fills in a row may bring a reader nothing, before it fetches for itself.
const MAX_REFILLS: usize = 3;

/// For how long a reader that lacks bytes outwaits an origin that is out of reach, or an overload.
const OUTAGE: Duration = Duration::from_secs(30);
const RETRY_AFTER: Duration = Duration::from_secs(1);

pub(super) struct Reader {
    path: Arc<ReadPath>,
    request: Arc<Request>,
    role: Role,
    head: Arc<Head>,
    /// The head may be older than any purge after this.
    mark: Mark,
    start: u64,
    /// What is still to be sent.
    left: Range<u64>,
    entry: Option<Arc<Entry>>,
    tap: Option<Tap>,
    /// A hash of what has been sent, for a body whose rest no validator may prove to belong.
    sent: Option<Box<Xxh3>>,
    /// Once there is one, the rest comes from here.
    replay: Option<ByteStream>,
}

impl Reader {
    pub(super) fn new(
        path: &Arc<ReadPath>,
        request: Arc<Request>,
        role: Role,
        head: &Arc<Head>,
        mark: Mark,
        span: &Range<u64>,
    ) -> Self {
        Self {
            path: path.clone(),
            request,
            role,
            head: head.clone(),
            mark,
            start: span.start,
            left: span.clone(),
            entry: None,
            tap: None,
            sent: (!head.is_resumable()).then(Box::default),
            replay: None,
        }
    }

    pub(super) fn with(self, entry: Option<Arc<Entry>>, tap: Option<Tap>) -> Self {
        // Until all of a body is here, this node or a peer can meet a mirror with other validators.
        let has_gap = entry.as_ref().is_none_or(|entry| entry.first_gap(&self.left).is_some());
        let sent = self.sent.or_else(|| has_gap.then(Box::default));
        Self { entry, tap, sent, ..self }
    }

    pub(super) fn into_body(self) -> Body {
        let step = |mut reader: Self| async move {
            let Some(mut bytes) = reader.next().await? else { return Ok(None) };
            bytes.truncate((reader.left.end - reader.left.start).try_into().unwrap_or(usize::MAX));
            reader.left.start += bytes.len() as u64;
            if let Some(sent) = &mut reader.sent {
                sent.update(&bytes);
            }
            Ok(Some((bytes, reader)))
        };
        Body::Stream(try_unfold(self, step).boxed())
    }

    async fn next(&mut self) -> Result<Option<Bytes>, Error> {
        if self.left.is_empty() {
            return Ok(None);
        }
        let at = self.left.start;
        for refills in 0..=MAX_REFILLS + 1 {
            if let Some(replay) = &mut self.replay {
                let bytes = replay.try_next().await?;
                return if bytes.is_some() || self.left.end == MAX_LENGTH {
                    Ok(bytes)
                } else {
                    Err(Error::Changed)
                };
            }
            if let Some(tap) = &self.tap {
                match tap.read(at, self.path.fills.budget.largest_copy()).await {
                    Read::Slice(bytes) => return Ok(Some(self.lend(bytes))),
                    Read::Copy(bytes) => return Ok(Some(bytes)),
                    Read::Ended => return Ok(None),
                    Read::Elsewhere | Read::Failed(Error::Peer(_) | Error::Reclaimed) => {}
                    Read::Failed(Error::Changed) if self.role == Role::Client => {
                        self.tap = None;
                        self.replay = Some(self.replay().await?);
                        continue;
                    }
                    Read::Failed(error) => return Err(error),
                }
            }
            if let Some(entry) = &self.entry
                && let Some(bytes) = entry.read_from(at).await
            {
                return Ok(Some(self.lend(bytes)));
            }
            self.tap = None;
            match self.role {
                Role::Holder => break,
                // It may be a feed that never ends, and only a client has a use for that.
                _ if self.head.length.is_none() && !self.request.awaited().get() => break,
                // A home may not ask the keepers of a spread object. The peer that is reading can.
                Role::Home if self.left.end - self.start > SLICE && self.may_be_spread() => {
                    break;
                }
                _ if !self.head.is_resumable() || refills == MAX_REFILLS => {
                    self.replay = Some(self.replay().await?)
                }
                _ => self.refill_through_outages().await?,
            }
        }
        Err(Error::Peer("the rest of the body is nowhere to be had".into()))
    }

    fn lend(&self, bytes: Bytes) -> Bytes {
        self.path.fills.budget.lend(bytes, self.head.length)
    }

    /// The client has its head already, so a pause serves it better than an error.
    async fn refill_through_outages(&mut self) -> Result<(), Error> {
        let began = Instant::now();
        loop {
            match self.refill().await {
                Err(Error::Unreachable(_) | Error::CutOff(_) | Error::Overloaded)
                    if began.elapsed() < OUTAGE =>
                {
                    sleep(RETRY_AFTER).await;
                }
                done => return done,
            }
        }
    }

    /// Fetches the next bytes that are missing. The validator proves that they belong.
    async fn refill(&mut self) -> Result<(), Error> {
        let entry = self.entry.as_ref().filter(|_| !self.may_be_spread());
        let gap = entry.and_then(|entry| Need::next_gap(&self.head, entry, self.start, &self.left));
        let need = Need::gap(
            &self.head,
            self.mark,
            self.left.start..gap.map_or(self.left.end, |gap| gap.end),
        );
        let scope = CollapseScope::of_variant(&self.head);
        let mut waiter = self.path.join_or_start(&self.request, self.role, need, &scope)?;
        match waiter.outcome().await {
            Outcome::Shared(shared)
                if shared.head.is_same_version(&self.head) && shared.head.suits(&self.request) =>
            {
                self.entry = shared.entry.or(self.entry.take());
                self.tap = Some(waiter.into_tap());
            }
            // A reply without a length proves nothing by itself, but a replay can.
            Outcome::Shared(shared)
                if shared.head.length.is_none() || self.may_prove_by_bytes(&shared.head) =>
            {
                drop(waiter);
                self.replay = Some(self.replay().await?);
            }
            Outcome::Shared(_) if waiter.is_first() => return Err(Error::Changed),
            Outcome::Failed(error) => return Err(error),
            Outcome::Own(_) | Outcome::Unusable => self.replay = Some(self.replay().await?),
            Outcome::Shared(_) | Outcome::Released | Outcome::Again => {}
        }
        Ok(())
    }

    /// Whether the client may get the rest from `other` despite its validators, if that starts with
    /// the very bytes that have been sent. The client then has all of `other`, and no mixture.
    fn may_prove_by_bytes(&self, other: &Head) -> bool {
        let coding = |head: &Head| head.headers.get(header::CONTENT_ENCODING).cloned();
        self.role == Role::Client
            && self.sent.is_some()
            && (self.start == 0 && self.left.start > 0)
            && [self.head.length, other.length] == [Some(self.left.end); 2]
            && coding(&self.head) == coding(other)
            && Digests::of(self.head.status, &self.head.headers).is_none()
    }

    fn may_be_spread(&self) -> bool {
        self.path.upstream.site.may_be_spread(&self.head)
    }

    /// Fetches the whole object again, and skips what has been sent, having checked that it is
    /// the same. The last resort, for a body that cannot be resumed by a range.
    async fn replay(&mut self) -> Result<ByteStream, Error> {
        let mut headers = self.request.headers.clone();
        CONDITIONS.iter().for_each(|name| _ = headers.remove(name));
        // The fill may have asked for fewer codings than the client takes.
        if takes_gzip(&headers) {
            let coding = self.head.headers.get(header::CONTENT_ENCODING).cloned();
            headers.insert(
                header::ACCEPT_ENCODING,
                coding.unwrap_or(HeaderValue::from_static("gzip")),
            );
        }
        let reply = self.path.upstream.gateway.send(&self.request.upstream(headers)).await?;
        let again = Head::new("", reply.status, reply.headers, None, self.head.arrival);
        let may_belong = self.head.may_be_same_version(&again) || self.may_prove_by_bytes(&again);
        if again.status != self.head.status || !may_belong {
            return Err(Error::Changed);
        }
        let mut body = reply.body.into_stream();
        let mut at = 0;
        let mut seen = Box::<Xxh3>::default();
        let mut rest = Bytes::new();
        while at < self.left.start {
            rest = body.try_next().await?.ok_or(Error::Changed)?;
            let skipped = rest.split_to((self.left.start - at).min(rest.len() as u64) as usize);
            seen.update(
                &skipped[self.start.saturating_sub(at).min(skipped.len() as u64) as usize..],
            );
            at += skipped.len() as u64;
        }
        if self.sent.take().is_some_and(|sent| sent.digest() != seen.digest()) {
            return Err(Error::Changed);
        }
        Ok(futures_util::stream::iter([Ok(rest)]).chain(body).boxed())
    }
}

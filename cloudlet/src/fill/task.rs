//! A fill's own end: judges what a reply means for the store, and whom it may answer.

use std::{ops::Range, sync::Arc};

use cloudlet_http::personal::Sharing;
use http::StatusCode;
use tokio::sync::oneshot;

use super::{
    Fill, Fills, Incoming, Need, NotModified, Outcome, Shape, Shared, Verdict,
    pump::Pump,
    relay::Relay,
    revalidate::{Renewal, inherit_history},
    table::Started,
};
use crate::{
    Body, ByteStream, Error, Reply, Request, Source, Timestamp,
    consistency::{
        Arrival, Audience, Head, StoreOutcome, checked,
        purge::{Mark, PurgeStatus},
    },
    limits::{FetchPlace, Loss},
    store::{Entry, Stored},
    types::{Claim, Forward, Rank, StaleReason},
    upstream::Sender,
};

/// Dropping it takes the fill off the table, and leaves nobody waiting.
pub(crate) struct FillTask {
    fills: Arc<Fills>,
    fill: Arc<Fill>,
    first: Option<oneshot::Sender<Outcome>>,
    place: FetchPlace,
}

impl FillTask {
    pub(super) fn new(fills: Arc<Fills>, Started { fill, first, place }: Started) -> Self {
        Self { fills, fill, first: Some(first), place }
    }

    pub(crate) fn fill(&self) -> &Fill {
        &self.fill
    }

    /// Answers the waiters from the store, if that has a fresh copy of all that is needed.
    pub(crate) async fn answer_from_store(&self, need: &Need) -> bool {
        let request = &self.fill.request;
        let is_enough = |stored: &Stored| {
            let span = stored.head.length.and_then(|length| need.span(length));
            span.is_some_and(|span| stored.entry.first_gap(&span).is_none())
                && stored.is_fresh(request, self.fills.clock.now())
        };
        let Some(stored) = self.fills.store.find(request).await.filter(is_enough) else {
            return false;
        };
        let shared =
            self.end_with_stored(stored.head, stored.entry, Source::Local, Forward::Fetched);
        self.announce(Verdict::Shared(shared));
        true
    }

    /// What is needed of an object whose slices are with their keepers, if it is such a one.
    pub(crate) fn spread_gap(&self, need: &Need) -> Option<(Arc<Head>, Range<u64>)> {
        let head = need.spread_version(self.fill.role, &self.fills.site)?;
        Some((head.clone(), need.span(head.length?)?))
    }

    /// Runs `fetch` once the node has room for what it may bring.
    pub(crate) async fn in_turn<F: Future>(&self, fetch: impl FnOnce() -> F) -> F::Output {
        let turn = self.fills.admission.turn(&self.place).await;
        tokio::select! {
            biased;
            fetched = fetch() => fetched,
            never = turn.keep() => never,
        }
    }

    /// Returns once clients need the fill's place, while none waits for the fill.
    pub(crate) async fn gives_way(&self) {
        let awaited = self.fill.window.with_demand(|demand| demand.awaited());
        loop {
            awaited.wait_until(false).await;
            tokio::select! {
                biased;
                () = awaited.wait() => {}
                () = self.fills.admission.crowds_out(&self.fill.request.key) => return,
            }
        }
    }

    /// Ends a fill that has got no reply.
    pub(crate) fn give_up(&mut self, verdict: Verdict) {
        if let Verdict::Failed(_) = verdict {
            self.fills.outcomes.note(self.fill.request.key.hash(), StoreOutcome::Failed);
        }
        match verdict {
            Verdict::Failed(Error::Origin(_)) if self.fill.may_have_broken_signature() => {
                self.answer_first(Outcome::Unusable, verdict);
            }
            _ => self.announce(verdict),
        }
    }

    /// Deals with the reply to the request that was `sent` at `asked`. Returns a body that may be
    /// shared, for [`FillTask::pump`]. If there is none, the waiters have had their verdict.
    pub(crate) async fn receive(
        &mut self,
        need: Need,
        sent: &Request,
        mut reply: Reply,
        sender: Sender,
        asked: Timestamp,
    ) -> Option<Incoming> {
        let clock = self.fills.clock;
        let arrival = match reply.age {
            Some(age) => Arrival { at: clock.now(), age },
            None => Arrival::just_now(&mut reply.headers, asked, clock),
        };
        match (reply.status, need.to_validate(), &need.version) {
            (StatusCode::NOT_MODIFIED, Some(stale), _)
                if stale.head.is_confirmed_by(&reply.headers, &self.fill.request) =>
            {
                let Reply { headers, history, source, .. } = reply;
                self.renew(stale, NotModified { headers, arrival, sender, history }, source).await;
            }
            // The sender has an older version, or one too short for the slices that are missing.
            (StatusCode::NOT_MODIFIED, Some(Stored { head, .. }), _)
            | (StatusCode::RANGE_NOT_SATISFIABLE, _, Some(head)) => self.start_over(head).await,
            _ => return self.judge(need, sent, reply, sender, arrival).await,
        }
        None
    }

    /// Runs a fill whose `reply` has come already, to a request that was sent at `mark` and `asked`.
    pub(crate) async fn adopt(
        mut self,
        reply: Reply,
        sender: Sender,
        mark: Mark,
        asked: Timestamp,
    ) {
        self.fill.set_mark(mark);
        let request = self.fill.request.clone();
        if let Some(incoming) =
            self.receive(Need::cold(&request), &request, reply, sender, asked).await
        {
            self.pump(incoming).await;
        }
    }

    /// Shares a body with the waiters as it comes, and stores it if there is room.
    pub(crate) async fn pump(&self, incoming: Incoming) {
        Pump::run(&self.fills, &self.fill, &self.place, incoming).await;
    }

    async fn renew(&mut self, stale: &Stored, news: NotModified, source: Source) {
        let Fills { purges, revalidator, .. } = &*self.fills;
        // After a purge the body may be gone, so even those who came before it look again.
        if purges.judge(&stale.head, self.fill.mark()) != PurgeStatus::Clear {
            return self.announce(Verdict::Again);
        }
        let Renewal { own, shared, mark } =
            revalidator.renew(stale, &self.fill.request, news, self.fill.mark()).await;
        self.fill.set_mark(mark);
        self.fills.outcomes.note_personal(&stale.head, &self.fill.request);
        let others = self.end_with_stored(shared, stale.entry.clone(), source, Forward::Validated);
        let first = Shared { head: own, ..others.clone() };
        self.answer_first(Outcome::Shared(first), Verdict::Shared(others));
    }

    /// Drops what is stored of a version that has proved outdated, and has the waiters start over.
    async fn start_over(&self, outdated: &Head) {
        let found = self.fills.store.find(&self.fill.request).await;
        if let Some(stored) = found.filter(|found| found.head.has_validators_of(&outdated.headers))
        {
            self.fills.store.remove(&stored.entry);
        }
        self.announce(Verdict::Again);
    }

    /// Decides whether a reply is stored and shared, or goes to the first request alone.
    async fn judge(
        &mut self,
        need: Need,
        sent: &Request,
        reply: Reply,
        sender: Sender,
        arrival: Arrival,
    ) -> Option<Incoming> {
        let request = self.fill.request.clone();
        let Reply { status, headers, body, source, rank, history, .. } = reply;
        let Some((mut head, span)) =
            Head::of_reply(&request, &sent.headers, status, headers, arrival)
        else {
            self.fills.uncacheable.insert(&request);
            self.answer_first(Outcome::Unusable, Verdict::Released);
            return None;
        };
        let same_version = need.version.as_ref().filter(|version| version.is_same_version(&head));
        let history = history.or(same_version.map(|it| it.history.with_audience_of(&head.history)));
        inherit_history(&mut head, history, need.stale.as_ref(), &request);
        self.fills.outcomes.note_personal(&head, &request);
        head.drop_cookies(&request);
        if sender == Sender::Origin {
            self.report_change(&need, &head).await;
        }
        // The object has changed, or each of the origin's mirrors has a validator of its own. Only
        // one fetch of all that is wanted is sure to end.
        if let Some(outdated) = need.version.as_ref().filter(|_| same_version.is_none())
            && head.length.is_some_and(|length| span != (0..length))
        {
            self.start_over(outdated).await;
            return None;
        }

        let is_storable = head.is_storable(&request)
            && !self.fill.may_have_range_to_blame(status)
            && !self.fill.may_have_codings_to_blame(status)
            && !lacks_credentials(status, &request)
            && !is_masked_by_stale(status, &need, &request, arrival.at)
            && !displaces_strangers_copy(&head, &need, &request);
        if is_storable || tells_of_the_object(status, &request) {
            self.supersede(need.stale.as_ref(), is_storable.then_some(&head));
        }
        let counter = match sender {
            Sender::Origin if !is_storable => self.fills.unshared.counter_for(&request, &head),
            Sender::Origin if span.start == 0 => {
                self.fills.unshared.counter_if_repeated(&request, &head)
            }
            _ => None,
        };
        let mut body = counter.into_iter().fold(body, Body::counted_in).into_stream();
        if sender == Sender::Cache {
            body = self.budgeted(body, sent, &head, &span, is_storable);
        }
        if !is_storable {
            self.pass_on(status, &head, &span, body, source);
            return None;
        }
        if head.is_checked {
            checked::make_impersonal(&mut head);
        }
        Some(Incoming {
            head: Arc::new(head),
            span,
            body,
            source,
            sender,
            // Whoever asks a node to keep an object relies on that copy, and not on the sender's.
            rank: if request.claim == Claim::Earned { rank } else { Rank::Primary },
            if_stored: if need.stale.is_some() { Forward::Replaced } else { Forward::Stored },
        })
    }

    /// Another cache's `body`, whose buffers the budget may take back. If it can be resumed, that
    /// is done by a further fill if it `is_storable`, and otherwise by a [`Relay`].
    fn budgeted(
        &self,
        body: ByteStream,
        sent: &Request,
        head: &Head,
        span: &Range<u64>,
        is_storable: bool,
    ) -> ByteStream {
        let Fills { site, gateway, .. } = &*self.fills;
        let shelved = |loss| site.budgeted(body, Some(span.end - span.start), loss);
        if is_storable {
            return shelved(if head.is_resumable() { Loss::Resumes } else { Loss::Fails });
        }
        // Not `sent` itself, which is awaited only for as long as the fill lasts.
        match Relay::new(gateway, self.fill.request.upstream(sent.headers.clone()), head) {
            Some(relay) => relay.carry(shelved(Loss::Resumes), span.clone()),
            None => shelved(Loss::Fails),
        }
    }

    /// Tells the site if the origin's `news` outdates the copy that this node had.
    async fn report_change(&self, need: &Need, news: &Head) {
        let unpurged = need.stale.as_ref().filter(|stale| stale.purge_status == PurgeStatus::Clear);
        if let Some(earlier) = unpurged.map(|stale| &stale.head).or(need.version.as_ref()) {
            let Fill { request, .. } = &*self.fill;
            let mark = self.fill.mark();
            self.fill.set_mark(self.fills.revalidator.report(earlier, news, request, mark).await);
        }
    }

    /// Takes note that the object is now `storable`, or else that it may not be stored.
    fn supersede(&self, stale: Option<&Stored>, storable: Option<&Head>) {
        let request = &self.fill.request;
        match storable {
            Some(_) => self.fills.uncacheable.remove(request),
            None => self.fills.uncacheable.insert(request),
        }
        let is_outdated = |stale: &&Stored| match storable {
            Some(head) => !stale.head.is_same_version(head),
            // One client's refusal or private reply says nothing about another's copy.
            None => stale.head.sharing(request) == Sharing::Shared,
        };
        if let Some(stale) = stale.filter(is_outdated) {
            self.fills.store.remove(&stale.entry);
        }
    }

    /// Gives the first request a reply that may not be stored, whose body has the bytes `span`.
    /// `status` is the reply's own, since the `head` of a part has that of the whole.
    fn pass_on(
        &mut self,
        status: StatusCode,
        head: &Head,
        span: &Range<u64>,
        body: ByteStream,
        source: Source,
    ) {
        let request = &self.fill.request;
        let others = if answers_a_condition(head.status) {
            Verdict::Again
        } else {
            let outcome = StoreOutcome::of_unstorable(head, request);
            self.fills.outcomes.note(request.key.hash(), outcome);
            Verdict::Released
        };
        let shape = Shape::of(head, request);
        let own = if shape.lies_within(span) && !self.fill.may_have_caused(status) {
            let body = shape.cut(body, span.start);
            let reply = shape.reply(head, request, body, source, head.arrival.at);
            Outcome::Own(Box::new(Reply { forward: Forward::Unstorable, ..reply }))
        } else {
            Outcome::Unusable
        };
        self.answer_first(own, others);
    }

    /// Ends a fill that has no bytes to bring, since the store has them.
    fn end_with_stored(
        &self,
        head: Arc<Head>,
        entry: Arc<Entry>,
        source: Source,
        forward: Forward,
    ) -> Shared {
        self.fills.store.note_visit(entry.candidate(), &self.fill.request);
        self.fill.window.finish(Ok(()));
        Shared {
            head,
            copy: entry.candidate(),
            entry: Some(entry),
            span: 0..0,
            source,
            needs_digest_check: source == Source::Peer,
            forward,
        }
    }

    /// Gives the first request an outcome of its `own`, and the `others` a verdict.
    fn answer_first(&mut self, own: Outcome, others: Verdict) {
        _ = self.first.take().map(|first| first.send(own));
        self.announce(others);
    }

    fn announce(&self, verdict: Verdict) {
        self.fill.verdict.send_replace(Some(verdict));
    }
}

impl Drop for FillTask {
    fn drop(&mut self) {
        self.fills.table.remove(&self.fill);
        if self.fill.verdict.borrow().is_none() {
            self.announce(Verdict::Again);
        }
        self.fill.window.finish(Err(Error::Peer("the fill was cut short".into())));
    }
}

fn answers_a_condition(status: StatusCode) -> bool {
    matches!(status.as_u16(), 304 | 412 | 416)
}

/// A refresh has none of a client's credentials, so it may be refused where a client is not.
fn lacks_credentials(status: StatusCode, request: &Request) -> bool {
    matches!(status.as_u16(), 401 | 403) && request.is_refresh()
}

/// False for a status that is only about this request, or this moment.
fn tells_of_the_object(status: StatusCode, request: &Request) -> bool {
    let is_passing = status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS;
    let may_be_about_the_query =
        request.target.is_some() && !(status.is_success() || matches!(status.as_u16(), 404 | 410));
    !(is_passing
        || may_be_about_the_query
        || answers_a_condition(status)
        || lacks_credentials(status, request))
}

/// A copy that strangers get without the origin's word is worth more than one user's.
fn displaces_strangers_copy(head: &Head, need: &Need, request: &Request) -> bool {
    let serves_strangers = |stale: &Stored| {
        stale.head.audience() == Audience::Strangers
            && stale.purge_status == PurgeStatus::Clear
            && stale.head.age(head.arrival.at) < stale.head.lifetime(&request.rules)
    };
    head.sharing(request) == Sharing::IfConfirmed
        && need.stale.as_ref().is_some_and(serves_strangers)
}

/// An error that could be stored must not displace the stale copy that may be served in its place.
fn is_masked_by_stale(status: StatusCode, need: &Need, request: &Request, now: Timestamp) -> bool {
    StaleReason::of_status(status, &request.rules).zip(need.stale.as_ref()).is_some_and(
        |(reason, stale)| request.is_refresh() || stale.may_serve_stale(reason, request, now),
    )
}

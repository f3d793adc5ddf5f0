//! The read path of a route with `check-access`: the origin decides, and the site saves the body.
//!
//! The client's own request goes to the origin, with the tags of the [`versions`] that the site
//! holds. A 304, or a body with a strong tag, is a [`Grant`] for one version. Only a request that
//! carries it goes on to the usual read path. Any other answer is passed on.
//!
//! The request takes its way through the key's home, which sees all of the site's and so can let
//! them take [`turns`]. To the node that asks, the home answers just as the origin would.

mod remembered;
mod turns;
mod versions;

use std::sync::Arc;

use bytes::Bytes;
use cloudlet_http::{Directives, HIDDEN_TAGS, range::strip_content_digests, validators};
use http::{HeaderMap, HeaderValue, StatusCode, header};

pub(super) use self::{remembered::RememberedGrants, turns::Turns, versions::Versions};
use self::{
    turns::Turn,
    versions::{Offer, Recognised},
};
use super::ReadPath;
use crate::{
    Answer, Ask, Body, Error, NodeName, PeerError, Purpose, Reply, Request, Source, Timestamp,
    consistency::{Head, StoreOutcome, purge::Mark},
    fill::{CollapseScope, Need, Outcome, Role},
    types::{Forward, Grant},
    upstream::Sender,
};

/// One request on a checked route.
pub(super) struct AccessCheck<'a> {
    path: &'a Arc<ReadPath>,
    request: &'a Request,
    role: Role,
    /// Where the purge journal ended when the check began, and when that was.
    mark: Mark,
    began: Timestamp,
    /// Held by the one request that others wait for, until they can see what it has brought.
    turn: Option<Turn<'a>>,
}

/// How a request has come by its grant.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Leave {
    Remembered,
    /// By a 304.
    Confirmed,
    /// The home has had the 304, and has begun to send what this node turns out to have.
    ByHome,
}

/// Which tags a request names.
enum Offering {
    Held,
    /// That of a body which the origin has begun to send again.
    Only(Offer),
    Nothing,
}

/// What came of sending the request with an [`Offer`].
struct Exchange {
    offer: Offer,
    reply: Reply,
    sender: Sender,
}

impl<'a> AccessCheck<'a> {
    pub(super) fn new(path: &'a Arc<ReadPath>, request: &'a Request, role: Role) -> Self {
        Self { path, request, role, mark: path.purges.mark(), began: path.clock.now(), turn: None }
    }

    pub(super) async fn read(mut self) -> Result<Reply, Error> {
        let Self { path, request, .. } = self;
        if request.head_only || request.directives.no_store || request.has_range_of_other_unit() {
            return path.pass_through(request).await;
        }
        if let Some((grant, own)) = path.remembered.recall(request, self.role) {
            return self.read_granted(grant, own, Leave::Remembered).await;
        }
        let mut offering = Offering::Held;
        loop {
            let exchange = self.exchange(&offering).await?;
            let Exchange { offer, reply, .. } = &exchange;
            if reply.status == StatusCode::NOT_MODIFIED && !offer.is_empty() {
                let Some(grant) = offer.confirmed_by(&reply.headers) else {
                    // It proves nothing, and answers no condition of the client's.
                    offering = Offering::Nothing;
                    continue;
                };
                self.turn.take().inspect(Turn::answered);
                path.remembered.note(request, self.role, &grant, &reply.headers, self.mark);
                return self.read_granted(grant, exchange.reply.headers, Leave::Confirmed).await;
            }
            let Some(grant) = self.grant_to_store(&exchange) else {
                return Ok(self.pass_on(exchange));
            };
            match path.versions.recognise(&grant, offer, request).await {
                // An origin that does not confirm its own tag may have it on other bodies too.
                Recognised::Offered => return Ok(self.pass_on(exchange)),
                Recognised::Held(_) if exchange.sender == Sender::Cache => {
                    let Reply { headers, body, .. } = exchange.reply;
                    drop(body);
                    return self.read_granted(grant, headers, Leave::ByHome).await;
                }
                Recognised::Held(version)
                    if matches!(offering, Offering::Held) && Offer::suits(request) =>
                {
                    self.turn.take().inspect(Turn::answered);
                    offering = Offering::Only(version);
                }
                Recognised::Held(_) => return Ok(self.pass_on(exchange)),
                Recognised::New => return self.store_and_read(grant, exchange).await,
            }
        }
    }

    /// Sends the request to the home, or else in its turn to the origin.
    async fn exchange(&mut self, offering: &Offering) -> Result<Exchange, Error> {
        let Self { path, request, role, mark, .. } = *self;
        let site = &path.upstream.site;
        let offer = async |home: Option<&NodeName>| match offering {
            Offering::Held => path.versions.offer(request, role, home).await,
            Offering::Only(version) => version.clone(),
            Offering::Nothing => Offer::default(),
        };
        if let Some(home) = site.home(request.key.hash()).filter(|_| role == Role::Client) {
            let offer = offer(Some(&home)).await;
            match site.ask(&home, Ask::Fetch, &offer.added_to(request), mark).await {
                Ok(Answer::Reply(reply)) => {
                    return Ok(Exchange { offer, reply, sender: Sender::Cache });
                }
                Err(PeerError::Failed(error @ (Error::Origin(_) | Error::Timeout(_)))) => {
                    return Err(error);
                }
                _ => {}
            }
        }
        if matches!(offering, Offering::Held) && !path.fills.uncacheable.contains(request) {
            let expects_body = !request.headers.contains_key(header::IF_NONE_MATCH)
                && path.versions.here(request).await.is_empty();
            self.turn = path.turns.take(request, expects_body).await;
        }
        let offer = offer(None).await;
        let reply = path.ask_origin(&offer.added_to(request)).await;
        let reply = reply.inspect_err(|_| _ = self.turn.take().inspect(Turn::answered))?;
        Ok(Exchange { offer, reply, sender: Sender::Origin })
    }

    /// The version that the reply brings, unless it is for this client alone.
    fn grant_to_store(&self, Exchange { reply, sender, .. }: &Exchange) -> Option<Grant> {
        let grant = Grant::for_version_in(&reply.headers)?;
        let granted = self.request.with_grant(grant.clone());
        let is_refused_by_home = *sender == Sender::Cache && reply.history.is_none();
        let is_storable = Head::judging(&granted, reply, self.began)?.is_storable(&granted);
        let is_bare_part =
            *sender == Sender::Origin && Need::cold(&granted).may_be_bare_part(reply);
        (is_storable && !is_refused_by_home && !is_bare_part).then_some(grant)
    }

    async fn store_and_read(mut self, grant: Grant, exchange: Exchange) -> Result<Reply, Error> {
        let Self { path, request, role, mark, .. } = self;
        let Exchange { reply, sender, .. } = exchange;
        path.remembered.note(request, role, &grant, &reply.headers, mark);
        let own = reply.headers.clone();
        match self.fill_from(Arc::new(request.with_grant(grant)), reply, sender).await? {
            Some(reply) => Ok(under_own_headers(reply, own)),
            None => path.pass_through(request).await,
        }
    }

    fn pass_on(mut self, Exchange { mut reply, sender, .. }: Exchange) -> Reply {
        let Self { path, request, .. } = self;
        self.turn.take().inspect(|turn| match reply.status.as_u16() {
            304 => turn.needed_no_body(),
            300..500 => turn.refused(),
            _ => turn.answered(),
        });
        let head = Head::judging(request, &reply, self.began);
        if let Some(head) = head.filter(|_| reply.status != StatusCode::NOT_MODIFIED) {
            let outcome = StoreOutcome::of_unstorable(&head, request);
            path.fills.outcomes.note(request.key.hash(), outcome);
        }
        if reply.status.is_success() {
            path.fills.uncacheable.insert(request);
        }
        reply = match sender {
            Sender::Origin => path.upstream.unshared.count(request, reply),
            Sender::Cache => path.upstream.site.passed_on(reply),
        };
        Reply { forward: Forward::Unstorable, ..reply }
    }

    /// Starts a fill with the body of `reply`, and reads from it.
    async fn fill_from(
        &mut self,
        granted: Arc<Request>,
        reply: Reply,
        sender: Sender,
    ) -> Result<Option<Reply>, Error> {
        let Self { path, role, mark, began, .. } = *self;
        let need = Need::cold(&granted);
        let (mut waiter, task) =
            path.fills.join_or_start(&granted, role, &need, &CollapseScope::Nobody)?;
        if let Some(task) = task {
            tokio::spawn(task.adopt(reply, sender, mark, began));
        }
        let outcome = waiter.outcome().await;
        self.turn.take().inspect(Turn::answered);
        Ok(match outcome {
            Outcome::Shared(shared) => {
                path.local.reply_from_fill(path, &granted, role, &shared, waiter)
            }
            Outcome::Own(reply) => Some(*reply),
            _ => None,
        })
    }

    /// Reads the version of `grant`, for which the origin has sent this client its `own` headers.
    async fn read_granted(
        &self,
        grant: Grant,
        own: HeaderMap,
        leave: Leave,
    ) -> Result<Reply, Error> {
        let Self { path, request, role, .. } = *self;
        let reply = match path.read_shared(&Arc::new(request.with_grant(grant)), role).await? {
            // The body was gone after all, and the origin has changed its mind since.
            Some(reply) if reply.forward == Forward::Unstorable => return Ok(reply),
            Some(reply) => reply,
            None => return path.pass_through(request).await,
        };
        let reply = under_own_headers(reply, own);
        let is_warming = request.purpose.is_background()
            || (role != Role::Client && Purpose::told_by_cache(&request.headers).is_background());
        let counted =
            |reply| if is_warming { reply } else { path.upstream.savings.count_checked(reply) };
        Ok(match leave {
            _ if reply.source == Source::Origin && reply.forward != Forward::Collapsed => reply,
            Leave::Remembered => counted(reply),
            Leave::Confirmed => {
                Reply { source: Source::Origin, forward: Forward::Validated, ..counted(reply) }
            }
            Leave::ByHome => Reply { source: Source::Origin, forward: Forward::Collapsed, ..reply },
        })
    }
}

/// `reply`, which has only the headers that describe the body, with this client's `own`.
fn under_own_headers(mut reply: Reply, mut own: HeaderMap) -> Reply {
    // They may have come with another part of the body than this reply has.
    strip_content_digests(&mut own);
    if reply.status != StatusCode::OK && !reply.headers.contains_key(header::CONTENT_RANGE) {
        own.remove(header::CONTENT_TYPE);
    }
    if reply.status != StatusCode::RANGE_NOT_SATISFIABLE {
        validators::update(&mut reply.headers, own);
    }
    reply
}

/// Readies a `reply` on a checked route to leave the site. A child site must not answer anybody
/// else with it, unless it checks access too.
pub(super) fn hand_out(reply: &mut HeaderMap, request: &Request) {
    HIDDEN_TAGS.iter().for_each(|name| _ = reply.remove(name));
    if request.headers.contains_key("cdn-loop") {
        let limit = if Directives::in_force(reply).no_store { "no-store" } else { "private" };
        reply.insert(header::CDN_CACHE_CONTROL, HeaderValue::from_static(limit));
    }
}

/// What a node tells a peer that asks for a copy without a grant: the version that it has.
pub(super) async fn name_version(path: &ReadPath, request: &Request) -> Option<Reply> {
    let version = path.versions.here(request).await.into_newest()?;
    Some(Reply::from_origin(StatusCode::NOT_MODIFIED, version, Body::Full(Bytes::new())))
}

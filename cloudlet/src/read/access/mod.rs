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
use cloudlet_http::{Directives, range::strip_content_digests, validators};
use http::{HeaderMap, HeaderValue, StatusCode, header};

pub(super) use self::{remembered::RememberedGrants, turns::Turns, versions::Versions};
use self::{turns::Turn, versions::Offer};
use super::ReadPath;
use crate::{
    Answer, Ask, Body, Error, NodeName, PeerError, Reply, Request, Source, Timestamp,
    consistency::{Head, StoreOutcome, TAGS, purge::Mark},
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
    /// By the start of a body that the site turned out to have.
    SentAgain,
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
        let mut exchange = self.exchange(true).await?;
        if exchange.reply.status == StatusCode::NOT_MODIFIED && !exchange.offer.is_empty() {
            if let Some(grant) = exchange.offer.confirmed_by(&exchange.reply.headers) {
                self.turn.take().inspect(Turn::answered);
                path.remembered.note(
                    request,
                    self.role,
                    &grant,
                    &exchange.reply.headers,
                    self.mark,
                );
                return self.read_granted(grant, exchange.reply.headers, Leave::Confirmed).await;
            }
            // It proves nothing, and answers no condition of the client's.
            exchange = self.exchange(false).await?;
        }
        self.receive(exchange).await
    }

    /// Sends the request to the home, or else in its turn to the origin.
    async fn exchange(&mut self, may_offer: bool) -> Result<Exchange, Error> {
        let Self { path, request, role, .. } = *self;
        let offer = async |home: Option<&NodeName>| match may_offer {
            true => path.versions.offer(request, role, home).await,
            false => Offer::default(),
        };
        let home = path.upstream.site.home(request.key.hash()).filter(|_| role == Role::Client);
        if let Some(home) = home {
            let offer = offer(Some(&home)).await;
            match path
                .upstream
                .site
                .ask(&home, Ask::Fetch, &offer.added_to(request), self.mark)
                .await
            {
                Ok(Answer::Reply(reply)) => {
                    return Ok(Exchange { offer, reply, sender: Sender::Cache });
                }
                Err(PeerError::Failed(error @ (Error::Origin(_) | Error::Timeout(_)))) => {
                    return Err(error);
                }
                _ => {}
            }
        }
        if may_offer && !path.fills.uncacheable.contains(request) {
            let expects_body = !request.headers.contains_key(header::IF_NONE_MATCH)
                && path.versions.here(request).await.is_empty();
            self.turn = path.turns.take(request, expects_body).await;
        }
        let offer = offer(None).await;
        let reply = path.ask_origin(&offer.added_to(request)).await;
        let reply = reply.inspect_err(|_| _ = self.turn.take().inspect(Turn::answered))?;
        Ok(Exchange { offer, reply, sender: Sender::Origin })
    }

    /// Stores a body that others may be granted too. Any other reply is for this client alone.
    async fn receive(
        mut self,
        Exchange { offer, reply, sender }: Exchange,
    ) -> Result<Reply, Error> {
        let Self { path, request, .. } = self;
        let grant = Grant::for_version_in(&reply.headers);
        let granted = grant.clone().map_or_else(|| request.clone(), |it| request.with_grant(it));
        let head = Head::judging(&granted, &reply, self.began);
        let Some(grant) =
            grant.filter(|_| head.as_ref().is_some_and(|it| it.is_storable(&granted)))
        else {
            return Ok(self.pass_on(reply, head, sender));
        };
        path.remembered.note(request, self.role, &grant, &reply.headers, self.mark);
        if path.versions.has_no_need_of(&grant, &offer, request).await {
            self.turn.take().inspect(Turn::answered);
            drop(reply.body);
            return self.read_granted(grant, reply.headers, Leave::SentAgain).await;
        }
        let own = reply.headers.clone();
        match self.fill_from(Arc::new(granted), reply, sender).await? {
            Some(reply) => Ok(self.under_own_headers(reply, own)),
            None => path.pass_through(request).await,
        }
    }

    fn pass_on(mut self, mut reply: Reply, head: Option<Head>, sender: Sender) -> Reply {
        let Self { path, request, .. } = self;
        let is_refusal = matches!(reply.status.as_u16(), 300..=303 | 305..500);
        self.turn.take().inspect(if is_refusal { Turn::refused } else { Turn::answered });
        if let Some(head) = head.filter(|_| reply.status != StatusCode::NOT_MODIFIED) {
            path.fills
                .outcomes
                .note(request.key.hash(), StoreOutcome::of_unstorable(&head, request));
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
        let reply = self.under_own_headers(reply, own);
        let savings = &path.upstream.savings;
        Ok(match leave {
            _ if reply.source == Source::Origin && reply.forward != Forward::Collapsed => reply,
            Leave::Remembered => savings.count_checked(reply),
            Leave::Confirmed => Reply {
                source: Source::Origin,
                forward: Forward::Validated,
                ..savings.count_checked(reply)
            },
            Leave::SentAgain => {
                Reply { source: Source::Origin, forward: Forward::Collapsed, ..reply }
            }
        })
    }

    /// `reply`, which has only the headers that describe the body, with this client's `own`.
    fn under_own_headers(&self, mut reply: Reply, mut own: HeaderMap) -> Reply {
        if self.role == Role::Client {
            TAGS.iter().for_each(|name| _ = reply.headers.remove(name));
        }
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
}

/// Keeps a child site from answering anybody with `reply`, unless it checks access too.
pub(super) fn keep_from_children(reply: &mut HeaderMap, request: &Request) {
    if request.rules.check_access
        && request.headers.contains_key("cdn-loop")
        && !Directives::in_force(reply).no_store
    {
        reply.insert(header::CDN_CACHE_CONTROL, HeaderValue::from_static("private"));
    }
}

/// What a node tells a peer that asks for a copy without a grant: the version that it has.
pub(super) async fn name_version(path: &ReadPath, request: &Request) -> Option<Reply> {
    let version = path.versions.here(request).await.into_newest()?;
    Some(Reply::from_origin(StatusCode::NOT_MODIFIED, version, Body::Full(Bytes::new())))
}

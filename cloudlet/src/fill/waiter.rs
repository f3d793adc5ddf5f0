//! A request that waits for a fill, and the rules for which may wait for which.

use std::{ops::Range, sync::Arc};

use cloudlet_http::{MAX_LENGTH, Variant};
use tokio::sync::oneshot;

use super::{Fill, Need, Role, Shape, Shared, Tap, Verdict};
use crate::{
    ByteRange, Error, Reply, Request, Timestamp,
    consistency::{Head, purge::Mark},
    types::SLICE,
};

/// A request waits for a fill to get to its first byte only if no more lies before that than the
/// request itself wants, within these bounds.
const MIN_REACH: u64 = 64 * 1024;
const MAX_REACH: u64 = SLICE;

/// With which other requests one may be collapsed.
pub(crate) enum CollapseScope {
    Anyone,
    /// Those that agree with it in the headers that the origin is known to vary on.
    Alike(Variant),
    Nobody,
}

impl CollapseScope {
    /// The requests that would get the same variant as `head`.
    pub(crate) fn of_variant(head: &Head) -> Self {
        head.variant.clone().map_or(Self::Nobody, Self::Alike)
    }

    fn covers(&self, a: &Request, b: &Request) -> bool {
        match self {
            Self::Anyone => true,
            Self::Alike(variant) => variant.treats_alike(&a.headers, &b.headers),
            Self::Nobody => false,
        }
    }
}

/// What one waiter learns: the fill's [`Verdict`], or for the first request something of its own.
pub(crate) enum Outcome {
    Shared(Shared),
    Failed(Error),
    Released,
    Again,
    /// A reply that is for the first request alone.
    Own(Box<Reply>),
    /// The origin's reply to the fill does not answer the first request.
    Unusable,
}

/// One request's place at a fill.
pub(crate) struct Waiter {
    fill: Arc<Fill>,
    tap: Tap,
    /// Only the request that started the fill has this. If it has gone, its reply is dropped.
    own: Option<oneshot::Receiver<Outcome>>,
    arrived_on_joining: Option<u64>,
    is_behind_another: bool,
}

impl Waiter {
    pub(super) fn first(fill: &Arc<Fill>, own: oneshot::Receiver<Outcome>) -> Self {
        let tap = fill.window.tap();
        let own = Some(own);
        Self { fill: fill.clone(), tap, own, arrived_on_joining: None, is_behind_another: false }
            .wanting(&fill.request)
    }

    /// Tells the fill on whose behalf this waits.
    fn wanting(mut self, request: &Request) -> Self {
        self.tap.follow(request.awaited());
        if request.is_refresh() {
            self.tap.want_for_store();
        }
        self
    }

    /// Leaves, and has the fill go on to its end for the store.
    pub(crate) fn leave_to_store(self) {
        self.tap.want_for_store();
    }

    /// `None` unless `fill` is likely to bring what `request` needs, and soon.
    pub(super) fn join(
        fill: &Arc<Fill>,
        request: &Request,
        role: Role,
        need: &Need,
        scope: &CollapseScope,
    ) -> Option<Self> {
        if fill.request.key != request.key
            || matches!(scope, CollapseScope::Nobody)
            || fill.request.donor.is_some()
            || (role != Role::Client && !fill.may_have_peers_wait())
        {
            return None;
        }
        // Taken first, so that the window cannot move on between the check and the first read.
        let tap = fill.window.tap();
        let mut arrived_on_joining = None;
        let fits = match &*fill.verdict.borrow() {
            None => {
                fill.request.authorized == request.authorized
                    && (fill.range == need.range || will_reach(fill.range, need.range))
                    && scope.covers(&fill.request, request)
            }
            Some(Verdict::Shared(Shared { head, entry, span, .. })) => {
                let held = fill.window.held()?;
                arrived_on_joining = Some(held.end);
                let wanted = need.span(head.length.unwrap_or(MAX_LENGTH))?;
                let is_near = wanted.start <= held.end + reach(wanted.end - wanted.start);
                head.suits(request)
                    && span.contains(&wanted.start)
                    && (wanted.start >= held.start || entry.is_some())
                    && if head.is_resumable() { is_near } else { wanted.end <= span.end }
            }
            Some(_) => false,
        };
        fits.then(|| {
            let is_behind_another = fill.request.client_id() != request.client_id();
            Self { fill: fill.clone(), tap, own: None, arrived_on_joining, is_behind_another }
                .wanting(request)
        })
    }

    pub(crate) async fn outcome(&mut self) -> Outcome {
        let mut verdict = self.fill.verdict.subscribe();
        let verdict = verdict.wait_for(Option::is_some).await.ok().and_then(|v| v.clone());
        if let Some(Ok(own)) = self.own.as_mut().map(oneshot::Receiver::try_recv) {
            return own;
        }
        match verdict {
            Some(Verdict::Shared(shared)) => Outcome::Shared(shared),
            // An origin may hang up on one user, or garble the reply, and still serve the next.
            Some(Verdict::Failed(Error::Origin(_))) if self.is_behind_another => Outcome::Released,
            Some(Verdict::Failed(error)) => Outcome::Failed(error),
            Some(Verdict::Released) => Outcome::Released,
            Some(Verdict::Again) | None => Outcome::Again,
        }
    }

    /// `None` if the fill's object may answer `request`. Else, with whom it may share another fill.
    pub(crate) fn regroup(
        &self,
        head: &Head,
        request: &Request,
        now: Timestamp,
    ) -> Option<CollapseScope> {
        // A reply that was slow to come may be stale on arrival. Those who waited for it could not
        // get a fresher one, so it does for them, unless the origin wants to see every request.
        let waited = self.arrived_on_joining.is_none() && !head.is_validated_for_each(request);
        if self.is_first() || (head.suits(request) && (waited || head.is_fresh(request, now))) {
            return None;
        }
        let is_another = |variant: &Variant| !variant.matches(&request.headers, &head.headers);
        Some(
            head.variant
                .clone()
                .filter(is_another)
                .map_or(CollapseScope::Nobody, CollapseScope::Alike),
        )
    }

    /// Whether `request` had better wait for this fill to end, and then start over. That is so for
    /// a range of which it brings only the first slice: the rest may come from a mirror with other
    /// validators, and a range cannot recover from that once its head has been sent.
    pub(crate) fn is_too_short(&self, shared: &Shared, request: &Request) -> bool {
        if self.is_first() || shared.entry.is_none() {
            return false;
        }
        let wanted = Shape::of(&shared.head, request).span;
        let brought = shared.span.end.saturating_sub(wanted.start);
        wanted.start > 0 && wanted.end > shared.span.end && (1..=SLICE).contains(&brought)
    }

    /// Reads nothing, and returns once the fill has stored what it brought.
    pub(crate) async fn wait_out(self) {
        self.tap.skip_to_end().await;
    }

    /// The fill, if that is for another client's request, which may take long for reasons of that
    /// client's own.
    pub(crate) fn behind_another(&self) -> Option<Arc<Fill>> {
        self.is_behind_another.then(|| self.fill.clone())
    }

    pub(crate) fn mark(&self) -> Mark {
        self.fill.mark()
    }

    /// Whether this request started the fill.
    pub(crate) fn is_first(&self) -> bool {
        self.own.is_some()
    }

    /// How much of the body was here when the request joined, if the head was.
    pub(crate) fn arrived_on_joining(&self) -> Option<u64> {
        self.arrived_on_joining
    }

    pub(crate) fn into_tap(self) -> Tap {
        self.tap
    }
}

/// Whether a fill of the range `fetched` soon gets to the first byte of `wanted`. `None` is the
/// whole object.
fn will_reach(fetched: Option<ByteRange>, wanted: Option<ByteRange>) -> bool {
    let (first, last) = match fetched {
        None => (0, u64::MAX),
        Some(ByteRange::From(first)) => (first, u64::MAX),
        Some(ByteRange::Between(first, last)) => (first, last),
        Some(ByteRange::Last(_)) => return false,
    };
    let span = match wanted {
        Some(ByteRange::Last(_)) => None,
        Some(range) => range.within(MAX_LENGTH),
        None => Some(0..MAX_LENGTH),
    };
    span.is_some_and(|Range { start, end }| {
        (first..=last.min(first.saturating_add(reach(end - start)))).contains(&start)
    })
}

fn reach(wanted: u64) -> u64 {
    wanted.clamp(MIN_REACH, MAX_REACH)
}

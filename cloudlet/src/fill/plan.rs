//! Decides how a miss is filled: whether it may share a fill, and whom a new one would ask.

use cloudlet_http::coding::takes_gzip;

use super::{CollapseScope, Need, Role, UncacheableKeys};
use crate::{
    NodeName, Request, consistency::purge::Mark, store::Stored, types::Claim, upstream::Site,
};

pub(super) struct Plan {
    pub(super) role: Role,
    /// The request may wait for a fill that is under way.
    pub(super) may_join: bool,
    /// A new fill asks peers before it goes to the origin.
    pub(super) asks_peers: bool,
    /// A new fill asks for gzip alone, so that its reply will do for all who take that.
    pub(super) asks_for_gzip: bool,
    /// A new fill lets the origin send the body as a difference.
    pub(super) takes_difference: bool,
    /// The peer that a new fill asks to fetch for it.
    pub(super) home: Option<NodeName>,
    /// The mark of a new fill, if that is not the present one.
    pub(super) mark: Option<Mark>,
}

impl Plan {
    pub(super) fn new(
        request: &Request,
        role: Role,
        need: &Need,
        scope: &CollapseScope,
        site: &Site,
        uncacheable: &UncacheableKeys,
    ) -> Self {
        // The origin must see this very request. A peer would only pass it on.
        let validates_alone =
            need.stale.as_ref().is_some_and(|Stored { head, .. }| match head.has_validator() {
                true => {
                    request.directives.demands_validation() || head.is_validated_for_each(request)
                }
                false => !head.is_reusable(&request.rules),
            });
        let is_uncacheable = uncacheable.contains(request);
        let alone = validates_alone || is_uncacheable || matches!(scope, CollapseScope::Nobody);
        let home = match need.to_validate() {
            _ if alone || role == Role::Home => None,
            Some(_) => site.validator(request.key.hash()),
            None => site.home(request.key.hash()),
        };
        let wants_own_fetch =
            alone || request.directives.demands_validation() || request.claim != Claim::Earned;
        let may_change_codings =
            !is_uncacheable && !request.may_be_signed() && !request.is_granted();
        Self {
            role,
            may_join: need.version.is_some() || !wants_own_fetch,
            asks_peers: !alone && role == Role::Client,
            asks_for_gzip: may_change_codings && takes_gzip(&request.headers),
            takes_difference: may_change_codings
                && need.range.is_none()
                && !need.is_gap()
                && !request.rules.is_restricted
                && request.key.input().is_none(),
            home,
            // Slices from their keepers go under the head at hand, so they are as old as that.
            mark: need.mark.filter(|_| need.spread_version(role, site).is_some()),
        }
    }
}

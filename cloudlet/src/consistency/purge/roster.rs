//! The other members of the site, and up to when this node has all their purges.
//!
//! Unlike the list of peers that answer, it outlasts a partition and a restart. So a node knows
//! whom a purge has missed, and whose purges it may have missed itself.

use std::{collections::BTreeMap, time::Duration};

use super::PurgeStatus;
use crate::{NodeName, Timestamp};

const MAX_MEMBERS: usize = 256;

/// A member that has been silent for this long is taken to be gone for good.
const FORGET_AFTER: Duration = Duration::from_secs(24 * 60 * 60);

/// A member that was heard from within this time counts as being in touch.
const RECENT: Duration = Duration::from_secs(60);

/// What one node tells another about a member.
pub(super) struct Sighting {
    pub(super) name: NodeName,
    /// How long ago the teller last had all its purges, or its farewell.
    pub(super) ago: Duration,
    pub(super) left: bool,
}

#[derive(Clone, Copy, Default)]
struct Member {
    /// `None` if there has been no word of it since this node started.
    heard: Option<Timestamp>,
    /// It said farewell, so it makes no purges until it is back.
    left: bool,
}

pub(super) struct Roster {
    members: BTreeMap<NodeName, Member>,
    started: Timestamp,
    /// Once it is [`PurgeStatus::Clear`], it stays so.
    recovered: PurgeStatus,
}

impl Roster {
    /// The roster of a node that has just started, and knew of `members` before.
    pub(super) fn new(members: Vec<(NodeName, bool)>, started: Timestamp) -> Self {
        let members = members.into_iter().map(|(name, left)| (name, Member { heard: None, left }));
        let mut roster =
            Self { members: members.collect(), started, recovered: PurgeStatus::Doubtful };
        roster.review(started);
        roster
    }

    /// Each member, and whether it has left.
    pub(super) fn members(&self) -> Vec<(NodeName, bool)> {
        self.members.iter().map(|(name, member)| (name.clone(), member.left)).collect()
    }

    /// The best status of a copy from before the start. Any member may have purged it meanwhile.
    pub(super) fn status_of_recovered(&self) -> PurgeStatus {
        self.recovered
    }

    /// Whether some member may have made a purge before `time` that this node lacks.
    pub(super) fn is_behind(&self, time: Timestamp) -> bool {
        self.members.values().any(|member| !member.left && member.heard < Some(time))
    }

    pub(super) fn last_heard(&self, name: &NodeName) -> Option<Timestamp> {
        self.members.get(name)?.heard
    }

    pub(super) fn has_heard_anyone(&self) -> bool {
        self.members.values().any(|member| member.heard.is_some())
    }

    pub(super) fn is_awaiting_anyone(&self) -> bool {
        self.recovered != PurgeStatus::Clear && self.is_behind(self.started)
    }

    pub(super) fn sightings(&self, now: Timestamp) -> Vec<Sighting> {
        let sighting = |(name, member): (&NodeName, &Member)| {
            Some(Sighting { name: name.clone(), ago: now.since(member.heard?), left: member.left })
        };
        self.members.iter().filter_map(sighting).collect()
    }

    /// Makes sure that `name` is a member.
    pub(super) fn admit(&mut self, name: &NodeName) {
        if !self.members.contains_key(name) && self.members.len() < MAX_MEMBERS {
            self.members.insert(name.clone(), Member::default());
        }
    }

    /// Takes in what was true at `time`. Whoever told it must have no purge that this node lacks.
    pub(super) fn note(&mut self, Sighting { name, ago, left }: Sighting, time: Timestamp) {
        // Old hearsay must not bring back a member that has been forgotten.
        if !left && ago < RECENT {
            self.admit(&name);
        }
        let heard = Some(time.before(ago));
        if let Some(member) = self.members.get_mut(&name).filter(|member| member.heard <= heard) {
            *member = Member { heard, left };
        }
    }

    pub(super) fn review(&mut self, now: Timestamp) {
        // A node that hears less than half of the site is the one that is cut off.
        let (heard, all) = self.count_heard_since(now.before(RECENT));
        let is_in_touch = 2 * heard >= all;
        let started = self.started;
        self.members.retain(|_, member| {
            now.since(member.heard.unwrap_or(started)) < FORGET_AFTER
                || !(member.left || is_in_touch)
        });
        let (heard, all) = self.count_heard_since(self.started);
        // A member that had left may have come back while this node was down.
        let is_complete = heard == all && self.members.values().all(|m| m.heard.is_some());
        self.recovered = self.recovered.min(match () {
            () if is_complete => PurgeStatus::Clear,
            () if 2 * heard > all => PurgeStatus::Outdated,
            () => PurgeStatus::Doubtful,
        });
    }

    /// Of the members that have not left and this node, how many were heard, and how many there are.
    fn count_heard_since(&self, time: Timestamp) -> (usize, usize) {
        let present = || self.members.values().filter(|member| !member.left);
        (1 + present().filter(|member| member.heard >= Some(time)).count(), 1 + present().count())
    }
}

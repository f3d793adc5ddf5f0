//! How two nodes bring each other's journals up to date, and how a device follows one.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use bytes::Bytes;
use prost::Message;

use super::{
    Positions, Purge, Purges,
    roster::Sighting,
    wire::{Exchange, WireMember},
};
use crate::{NodeName, Timestamp};

/// What a node takes from a peer's message.
pub(crate) struct Heard {
    pub(crate) positions: Positions,
    /// The purges that this node has applied just now.
    pub(crate) new: Vec<Purge>,
    /// The sender waits for this node's journal to be durable.
    pub(crate) durably: bool,
    pub(crate) endpoints: Vec<String>,
}

/// The purges since a cursor.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Report {
    /// What has been purged. There may be more, after the new cursor.
    pub purges: Vec<Purge>,
    /// The node cannot tell what was missed, so everything must be revalidated.
    pub reset: bool,
    /// Where to go on from, at any node of the site.
    pub cursor: Bytes,
}

impl Purges {
    /// A call to a peer that is thought to be at `theirs`.
    pub(crate) fn call(&self, theirs: &Positions, durably: bool) -> Bytes {
        Exchange { durably, ..self.message(theirs) }.encode_to_vec().into()
    }

    /// The answer to a peer that is at `theirs`.
    pub(crate) fn answer(
        &self,
        theirs: &Positions,
        endpoints: Vec<String>,
        now: Timestamp,
    ) -> Bytes {
        // Taken first: the positions must include all that the sightings vouch for.
        let members = self.roster.lock().sightings(now).into_iter().map(WireMember::from).collect();
        Exchange { members, endpoints, ..self.message(theirs) }.encode_to_vec().into()
    }

    fn message(&self, theirs: &Positions) -> Exchange {
        let leaving = self.leaving.load(Relaxed);
        let journal = self.journal.read();
        Exchange {
            positions: journal.positions().to_bytes(),
            entries: journal.news_for(theirs).iter().map(Into::into).collect(),
            leaving,
            ..Exchange::default()
        }
    }

    /// Applies a message from `peer`. If it is an answer, `asked` is when the call was made: a call
    /// may have been on its way for any time, so only an answer shows how recent the word is.
    pub(crate) fn hear(
        &self,
        peer: &NodeName,
        message: Bytes,
        asked: Option<Timestamp>,
        now: Timestamp,
    ) -> Option<Heard> {
        let Exchange { positions, entries, durably, members, leaving, endpoints } =
            Exchange::decode(message).ok()?;
        let positions = Positions::from_bytes(positions);
        let entries = entries.into_iter().map(Into::into).collect();
        let new = self.change(|journal| journal.absorb(positions.era(), entries));

        let has_all = self.positions().cover(&positions);
        let mut roster = self.roster.lock();
        roster.admit(peer);
        if let Some(time) = asked.or(leaving.then_some(now)).filter(|_| has_all) {
            let others = members.into_iter().filter_map(WireMember::into_sighting);
            for other in others.filter(|other| other.name != self.me) {
                roster.note(other, time);
            }
            roster.note(Sighting { name: peer.clone(), ago: Duration::ZERO, left: leaving }, time);
        }
        drop(roster);
        self.review(now);
        Some(Heard { positions, new, durably, endpoints })
    }

    /// What has been purged since `cursor`, as far as one message holds it.
    pub(crate) fn report(&self, cursor: Bytes) -> Report {
        let theirs = Positions::from_bytes(cursor);
        let journal = self.journal.read();
        let news = journal.news_for(&theirs);
        // Without a log in common, the cursor is from another site, or from a log that has been lost.
        let is_ours = theirs.era() == journal.era()
            && theirs.logs().any(|(log, _)| journal.positions().has(log));
        if !is_ours || news.iter().any(|entry| entry.purge.is_none() && entry.number > 0) {
            let cursor = journal.positions().to_bytes();
            return Report { purges: Vec::new(), reset: true, cursor };
        }
        // The cursor keeps what the client has from nodes that are ahead of this one.
        let cursor = theirs.and(news.iter().map(|entry| (entry.log, entry.number))).to_bytes();
        let purges = news.into_iter().filter_map(|entry| entry.purge).collect();
        Report { purges, reset: false, cursor }
    }
}

//! Nodes that move: who can reach whom, as a trace of contacts has it.

use std::{cmp::Reverse, path::Path, time::Duration};

use crate::{
    Error,
    trace::{self, Contact},
};

/// A trace of contacts.
#[derive(Debug)]
pub struct Contacts(pub(super) Vec<Contact>);

/// The partitions of a site's nodes, as they change.
pub(super) struct Partitions {
    /// When a link comes or goes, as a share of the run, the last first.
    events: Vec<(f64, [usize; 2], i32)>,
    /// For each pair of nodes, the contacts that are under way.
    links: Vec<Vec<i32>>,
    /// For each node, a bit for each node of its partition.
    pub(super) reach: Vec<u64>,
}

impl Contacts {
    /// Reads a CSV file with the columns `start`, `end`, `a` and `b`. Each link is taken to `linger`.
    pub fn from_trace(path: &Path, linger: Duration) -> Result<Self, Error> {
        let longer =
            |contact: Contact| Contact { end: contact.end + linger.as_secs_f64(), ..contact };
        Ok(Self(trace::read_contacts(path)?.into_iter().map(longer).collect()))
    }

    /// The nodes are the people who spend longest in contact. The run covers the times at which
    /// anyone at all is in contact, so that it leaves out the nights.
    pub(super) fn partitions(&self, nodes: usize) -> Partitions {
        let mut time =
            vec![
                0.0;
                self.0.iter().flat_map(|contact| contact.people).max().map_or(0, |last| last + 1)
            ];
        let mut edges = Vec::new();
        for &Contact { start, end, people } in &self.0 {
            people.into_iter().for_each(|person| time[person] += end - start);
            edges.extend([(start, people, 1), (end, people, -1)]);
        }
        let mut chosen: Vec<_> = (0..time.len()).collect();
        chosen.sort_by_key(|&person| Reverse(f64::to_bits(time[person])));
        chosen.truncate(nodes);
        chosen.sort_unstable();

        edges.sort_by(|a, b| a.0.total_cmp(&b.0));
        let mut busy = 0.0;
        let mut under_way = 0;
        let mut before = 0.0;
        let mut events = Vec::new();
        for (at, people, change) in edges {
            busy += if under_way > 0 { at - before } else { 0.0 };
            under_way += change;
            before = at;
            if let [Some(a), Some(b)] =
                people.map(|person| chosen.iter().position(|&node| node == person))
            {
                events.push((busy, [a, b], change));
            }
        }
        let events = events
            .into_iter()
            .rev()
            .map(|(at, pair, change)| (at / f64::max(busy, 1e-9), pair, change));
        Partitions {
            events: events.collect(),
            links: vec![vec![0; nodes]; nodes],
            reach: (0..nodes).map(|node| 1 << node).collect(),
        }
    }
}

impl Partitions {
    pub(super) fn none(nodes: usize) -> Self {
        Self { events: Vec::new(), links: Vec::new(), reach: vec![u64::MAX >> (64 - nodes); nodes] }
    }

    /// Moves on to this share of the run. If anything has changed, returns each node's reach before.
    pub(super) fn advance(&mut self, now: f64) -> Option<Vec<u64>> {
        self.events.last().filter(|event| event.0 <= now)?;
        while let Some((_, [a, b], change)) = self.events.pop_if(|event| event.0 <= now) {
            self.links[a.min(b)][a.max(b)] += change;
        }
        let mut reach: Vec<u64> = (0..self.links.len()).map(|node| 1 << node).collect();
        for (a, row) in self.links.iter().enumerate() {
            for (b, _) in row.iter().enumerate().filter(|&(_, &contacts)| contacts > 0) {
                let joined = reach[a] | reach[b];
                members(joined).for_each(|node| reach[node] = joined);
            }
        }
        Some(std::mem::replace(&mut self.reach, reach))
    }
}

/// The nodes whose bits are set.
pub(super) fn members(set: u64) -> impl Iterator<Item = usize> {
    let rests = std::iter::successors(Some(set), |&rest| Some(rest & rest.wrapping_sub(1)));
    rests.take_while(|&rest| rest != 0).map(|rest| rest.trailing_zeros() as usize)
}

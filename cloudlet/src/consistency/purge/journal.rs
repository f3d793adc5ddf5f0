//! The entries of all the site's logs, in the order in which this node learnt of them.

use std::collections::{BTreeMap, VecDeque};

use http::HeaderMap;

use super::{
    Mark, Purge, PurgeStatus,
    positions::{LogId, MAX_LOGS, Positions},
    target::Index,
};

/// What a node retains. Beyond either, the oldest entry goes.
pub(super) const MAX_ENTRIES: usize = 65_536;
const MAX_BYTES: usize = 8 << 20;

/// What one message carries.
const PAGE_ENTRIES: usize = 1024;
const PAGE_BYTES: usize = 256 * 1024;

/// One entry of one log.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct LogEntry {
    pub(super) log: LogId,
    pub(super) number: u64,
    /// `None` stands for the entries up to this number, which are lost and may have been anything.
    pub(super) purge: Option<Purge>,
}

impl LogEntry {
    fn size(&self) -> usize {
        self.purge.as_ref().map_or(0, |purge| purge.text().len() + purge.origin().len())
    }
}

#[derive(Default)]
struct Log {
    /// The entries up to this number are no longer retained.
    lost: u64,
    /// Where the later ones are in the journal.
    marks: VecDeque<Mark>,
}

impl Log {
    fn last(&self) -> u64 {
        self.lost.saturating_add(self.marks.len() as u64)
    }
}

pub(super) struct Journal {
    era: u64,
    own: LogId,
    logs: BTreeMap<LogId, Log>,
    entries: VecDeque<(Mark, LogEntry)>,
    bytes: usize,
    index: Index,
    /// Every purge after this mark is retained.
    floor: Mark,
    head: Mark,
    positions: Positions,
}

impl Journal {
    /// A journal that knows nothing of what was purged up to `floor`.
    pub(super) fn new(era: u64, floor: Mark) -> Self {
        Self {
            era,
            own: rand::random(),
            logs: BTreeMap::new(),
            entries: VecDeque::new(),
            bytes: 0,
            index: Index::default(),
            floor,
            head: floor,
            positions: Positions::new(era, []),
        }
    }

    pub(super) fn era(&self) -> u64 {
        self.era
    }

    pub(super) fn floor(&self) -> Mark {
        self.floor
    }

    pub(super) fn head(&self) -> Mark {
        self.head
    }

    pub(super) fn positions(&self) -> &Positions {
        &self.positions
    }

    /// What the purges after `since` mean for an object.
    pub(super) fn judge(&self, url: &str, headers: &HeaderMap, since: Mark) -> PurgeStatus {
        let is_known = (self.floor..=self.head).contains(&since);
        let at_best = if is_known { PurgeStatus::Clear } else { PurgeStatus::Doubtful };
        self.index.judge(url, headers, since).max(at_best)
    }

    /// The last mark up to which someone at `theirs` has every entry.
    pub(super) fn mark_of(&self, theirs: &Positions) -> Mark {
        if *theirs == self.positions {
            return self.head;
        }
        if theirs.era() != self.era {
            return Mark::default();
        }
        let known = |(&id, log): (&LogId, &Log)| match theirs.last_in(id).checked_sub(log.lost) {
            Some(read) => log.marks.get(read as usize).map_or(self.head, |next| next.before()),
            None => Mark::default(),
        };
        self.logs.iter().map(known).min().unwrap_or(self.head)
    }

    /// The first page of what someone at `theirs` lacks.
    pub(super) fn news_for(&self, theirs: &Positions) -> Vec<LogEntry> {
        let nothing = Positions::new(self.era, []);
        let theirs = if theirs.era() == self.era { theirs } else { &nothing };
        let mut news: Vec<_> = self
            .starts()
            .filter(|e| !theirs.has(e.log) || theirs.last_in(e.log) < e.number)
            .collect();
        let theirs = theirs.and(news.iter().map(|lost| (lost.log, lost.number)));
        let later = self.after(self.mark_of(&theirs)).map(|(_, entry)| entry);
        let mut bytes = 0;
        let page = later.filter(|entry| theirs.last_in(entry.log) < entry.number).take_while(|e| {
            bytes += e.size();
            bytes <= PAGE_BYTES
        });
        news.extend(page.take(PAGE_ENTRIES).cloned());
        news
    }

    /// For each log, the entry that stands for what it has lost: number 0, if that is nothing.
    pub(super) fn starts(&self) -> impl Iterator<Item = LogEntry> {
        self.logs.iter().map(|(&id, log)| LogEntry { log: id, number: log.lost, purge: None })
    }

    pub(super) fn after(&self, mark: Mark) -> impl Iterator<Item = &(Mark, LogEntry)> {
        self.entries.range(self.entries.partition_point(|&(at, _)| at <= mark)..)
    }

    /// Whether the entries after `mark` take more than half of what is retained.
    pub(super) fn is_half_full_after(&self, mark: Mark) -> bool {
        let (count, bytes) = self.after(mark).fold((0, 0), |(n, b), (_, e)| (n + 1, b + e.size()));
        count > MAX_ENTRIES / 2 || bytes > MAX_BYTES / 2
    }

    /// Appends to this node's own log.
    pub(super) fn append(&mut self, purge: Option<Purge>) {
        self.make_room_for(self.own);
        let number = self.logs.get(&self.own).map_or(0, Log::last).saturating_add(1);
        self.apply(self.head.next(), LogEntry { log: self.own, number, purge });
        self.publish();
    }

    /// Takes in the `entries` of someone in `era`, and returns the purges that were new.
    pub(super) fn absorb(&mut self, era: u64, entries: Vec<LogEntry>) -> Vec<Purge> {
        if era > self.era {
            self.enter_era(era);
        }
        let mut new = Vec::new();
        for entry in entries {
            if era == self.era {
                self.make_room_for(entry.log);
            }
            if era == self.era && self.apply(self.head.next(), entry.clone()) {
                new.extend(entry.purge);
            }
        }
        self.publish();
        new
    }

    /// Puts `entry` at `mark`, if it is the next of its log. [`Journal::publish`] must follow.
    pub(super) fn apply(&mut self, mark: Mark, entry: LogEntry) -> bool {
        let log = self.logs.entry(entry.log).or_default();
        let last = log.last();
        if entry.number <= last || (entry.purge.is_some() && entry.number - 1 != last) {
            return false;
        }
        if let Some(purge) = &entry.purge {
            log.marks.push_back(mark);
            self.index.insert(purge, mark);
        } else {
            *log = Log { lost: entry.number, marks: VecDeque::new() };
            self.floor = self.floor.max(mark);
        }
        self.head = self.head.max(mark);
        self.bytes += entry.size();
        self.entries.push_back((mark, entry));
        while self.entries.len() > MAX_ENTRIES || self.bytes > MAX_BYTES {
            self.drop_oldest();
        }
        true
    }

    pub(super) fn publish(&mut self) {
        self.positions =
            Positions::new(self.era, self.logs.iter().map(|(&id, log)| (id, log.last())));
    }

    /// Goes on from `mark`, which is later than any so far.
    pub(super) fn skip_to(&mut self, mark: Mark) {
        self.head = mark;
    }

    /// Gives up on knowing what has been purged so far. Devices must learn of that too.
    pub(super) fn start_afresh(&mut self, peers_can_tell: bool) {
        self.floor = self.head;
        if self.logs.is_empty() {
            // With this log in every cursor, one from before has none in common.
            self.logs.insert(self.own, Log::default());
            self.publish();
        } else if !peers_can_tell {
            self.append(None);
        }
    }

    fn drop_oldest(&mut self) {
        let Some((mark, entry)) = self.entries.pop_front() else { return };
        self.bytes -= entry.size();
        self.floor = self.floor.max(mark);
        if let Some(purge) = &entry.purge {
            self.index.remove(purge, mark);
        }
        if let Some(log) = self.logs.get_mut(&entry.log)
            && log.marks.pop_front_if(|first| *first == mark).is_some()
        {
            log.lost += 1;
        }
    }

    fn make_room_for(&mut self, log: LogId) {
        if self.logs.len() >= MAX_LOGS && !self.logs.contains_key(&log) {
            self.enter_era(self.era.saturating_add(1));
        }
    }

    fn enter_era(&mut self, era: u64) {
        let had_entries = self.logs.values().any(|log| log.last() > 0);
        *self = Self::new(era, self.head.next());
        // Nodes that entered the era earlier may have missed what this one has just dropped.
        if had_entries { self.append(None) } else { self.start_afresh(true) }
    }
}

//! One run: a site that has room for everything, as the one validator that it is to its origin.

use std::{
    cmp::Reverse,
    collections::{BinaryHeap, VecDeque},
    time::Duration,
};

use cloudlet_core::{
    Mode, Rules,
    batch::MAX_REQUESTS,
    freshness::{FOLLOW_EVERY, History, MAX_WAITING, PER_CONTACT, Refresh, Validation},
};

use super::{Updates, updates::Read};

/// What a run counts.
#[derive(Clone, Copy, Default)]
pub(super) struct Counts {
    pub(super) reads: u64,
    pub(super) stale: u64,
    /// Reads that waited for the origin, and those of them that waited for a body.
    pub(super) waits: u64,
    pub(super) body_waits: u64,
    pub(super) messages: u64,
    pub(super) bodies: u64,
    /// Validations that went in a batch.
    pub(super) batched: u64,
}

#[derive(Clone, Copy, Default)]
struct Held {
    /// 0 until it is first fetched.
    version: u32,
    validated: f64,
    lifetime: Duration,
    history: History,
    reads: u32,
    is_watched: bool,
    /// The version that the site had last been told of, when this was validated.
    told: u32,
}

impl Held {
    fn nearly_expired_from(&self) -> f64 {
        self.validated + (self.lifetime - History::lead(self.lifetime)).as_secs_f64()
    }

    fn refresh(&self, time: f64) -> Option<Refresh> {
        let age = Duration::from_secs_f64(time - self.validated);
        self.history
            .refresh(self.reads, self.lifetime)
            .filter(|_| History::is_due(age, self.lifetime))
    }
}

pub(super) struct Site<'a> {
    updates: &'a Updates,
    rules: Rules,
    has_batch: bool,
    copies: Vec<Held>,
    /// By the bits of when they are nearly expired, which sort as the times do.
    watched: BinaryHeap<Reverse<(u64, u32)>>,
    waiting: VecDeque<u32>,
    /// When the batch endpoint was last asked for changes.
    followed: f64,
    counts: Counts,
}

impl<'a> Site<'a> {
    pub(super) fn new(updates: &'a Updates, rules: Rules, has_batch: bool) -> Self {
        let copies = vec![Held::default(); updates.times.len()];
        Self {
            updates,
            rules,
            has_batch,
            copies,
            watched: BinaryHeap::new(),
            waiting: VecDeque::new(),
            followed: 0.0,
            counts: Counts::default(),
        }
    }

    /// Leaves the first `warmup` reads out of the counts.
    pub(super) fn run(mut self, reads: &[Read], warmup: usize) -> Counts {
        for (done, read) in reads.iter().enumerate() {
            if done == warmup {
                self.counts = Counts::default();
            }
            self.run_refreshes(read.time);
            self.read(read);
        }
        self.counts
    }

    fn read(&mut self, &Read { time, object, version }: &Read) {
        self.counts.reads += 1;
        let told = self.told(object, time);
        let copy = &mut self.copies[object as usize];
        if told > copy.told || time - copy.validated >= copy.lifetime.as_secs_f64() {
            // Under `push` the origin sends a purge for each change, held here or not.
            let is_pushed = self.rules.mode == Mode::Push && copy.version > 0;
            let purges = if is_pushed { told - copy.told } else { 0 };
            copy.reads += 1;
            self.counts.messages += 1 + u64::from(purges);
            self.counts.waits += 1;
            self.counts.body_waits += u64::from(self.validate(object, time));
            return self.piggyback(time);
        }
        self.counts.stale += u64::from(copy.version != version);
        copy.reads += 1;
        let wants_watching = self.rules.mode == Mode::Adaptive && !copy.is_watched;
        if wants_watching && copy.history.refresh(copy.reads, copy.lifetime).is_some() {
            copy.is_watched = true;
            // A little late, so that rounding cannot make it early.
            let due = (copy.nearly_expired_from() + 1e-3).max(time);
            self.watched.push(Reverse((due.to_bits(), object)));
        }
    }

    /// The last version of `object` that the site has been told of by `time`.
    fn told(&self, object: u32, time: f64) -> u32 {
        match self.rules.mode {
            Mode::Push => self.updates.version(object as usize, time),
            _ if self.has_batch => self.updates.version(object as usize, self.followed),
            _ => 0,
        }
    }

    fn run_refreshes(&mut self, until: f64) {
        if self.has_batch {
            let calls = ((until - self.followed) / FOLLOW_EVERY.as_secs_f64()).floor();
            self.counts.messages += calls as u64;
            self.followed += calls * FOLLOW_EVERY.as_secs_f64();
        }
        while let Some(&Reverse((due, object))) = self.watched.peek()
            && let time = f64::from_bits(due)
            && time <= until
        {
            self.watched.pop();
            match self.copies[object as usize].refresh(time) {
                Some(Refresh::Prefetch) => {
                    self.counts.messages += 1;
                    self.validate(object, time);
                }
                Some(_) => {
                    self.waiting.truncate(MAX_WAITING - 1);
                    self.waiting.push_front(object);
                }
                None => {}
            }
        }
    }

    fn piggyback(&mut self, time: f64) {
        let room = if self.has_batch { MAX_REQUESTS } else { PER_CONTACT };
        let mut riders = 0;
        while riders < room
            && let Some(object) = self.waiting.pop_front()
        {
            let refresh = self.copies[object as usize].refresh(time);
            if refresh.is_some_and(|refresh| self.has_batch || refresh != Refresh::Batched) {
                let changed = self.validate(object, time);
                let opens_batch = self.has_batch && riders == 0;
                self.counts.messages +=
                    u64::from(changed || !self.has_batch) + u64::from(opens_batch);
                self.counts.batched += u64::from(self.has_batch);
                riders += 1;
            }
        }
        if self.has_batch && riders > 0 {
            self.followed = time;
        }
    }

    /// True if a body had to be sent.
    fn validate(&mut self, object: u32, time: f64) -> bool {
        let copy = self.copies[object as usize];
        let version = self.updates.version(object as usize, time);
        let modified = self.updates.times[object as usize][version as usize - 1];
        let mut seen = Validation::default();
        seen.elapsed = Duration::from_secs_f64(time - copy.validated);
        seen.unchanged_for = Duration::try_from_secs_f64((time - modified).floor()).ok();
        seen.reads = copy.reads;
        seen.changed = copy.version != version;
        let history = match copy.version {
            0 => History::new(seen.unchanged_for),
            _ => copy.history.after(seen),
        };
        let lifetime = self.rules.lifetime(None, &history);
        let told = self.told(object, time);
        self.copies[object as usize] =
            Held { version, validated: time, lifetime, history, told, ..Held::default() };
        self.counts.bodies += u64::from(seen.changed);
        seen.changed
    }
}

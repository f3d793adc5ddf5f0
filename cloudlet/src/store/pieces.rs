//! Which bytes of a body are stored. A **piece** is a stretch of one slice, and at best all of it.

use std::ops::Range;

use smallvec::SmallVec;

use crate::types::{SLICE, slice_around};

/// How many pieces that are less than their slice are kept in one slice, and in one body.
const MAX_IN_SLICE: usize = 32;
const MAX_IN_BODY: usize = 1024;

/// A new piece is written as one with a neighbour that is no larger than `SMALL`, or than `GROWTH`
/// times itself. So a slice that comes in many small steps is rewritten only a few times over.
const SMALL: u64 = 64 * 1024;
const GROWTH: u64 = 4;

pub(super) struct Piece<T> {
    start: u64,
    len: u32,
    /// It is all of its slice.
    pub(super) is_slice: bool,
    pub(super) part: T,
}

impl<T> Piece<T> {
    /// `None` unless the `len` bytes from `start` are some, and lie in one slice.
    pub(super) fn new(start: u64, len: u64, is_slice: bool, part: T) -> Option<Self> {
        let fits = (1..=SLICE - start % SLICE).contains(&len) && start.checked_add(SLICE).is_some();
        fits.then_some(Self { start, len: len as u32, is_slice, part })
    }

    pub(super) fn span(&self) -> Range<u64> {
        self.start..self.end()
    }

    fn end(&self) -> u64 {
        self.start + u64::from(self.len)
    }

    /// Whether it extends `span`, and is small enough to be rewritten for that.
    fn joins(&self, span: &Range<u64>) -> bool {
        let touches = self.start <= span.end && span.start <= self.end();
        let sticks_out = self.start < span.start || span.end < self.end();
        touches && sticks_out && u64::from(self.len) <= SMALL.max(GROWTH * (span.end - span.start))
    }
}

/// The pieces of one version of a body. Two may overlap, but none contains another, so they are in
/// the order of both their starts and their ends.
pub(super) struct Pieces<T>(SmallVec<[Piece<T>; 1]>);

impl<T> Default for Pieces<T> {
    fn default() -> Self {
        Self(SmallVec::new())
    }
}

impl<T> Pieces<T> {
    pub(super) fn iter(&self) -> impl Iterator<Item = &Piece<T>> {
        self.0.iter()
    }

    pub(super) fn parts_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.0.iter_mut().map(|piece| &mut piece.part)
    }

    /// The piece that has the byte `at`, and the most after it.
    pub(super) fn at(&self, at: u64) -> Option<&Piece<T>> {
        let begun = self.0.partition_point(|piece| piece.start <= at);
        self.0[..begun].last().filter(|piece| at < piece.end())
    }

    /// The pieces that have nothing outside `span`.
    pub(super) fn within(&self, span: &Range<u64>) -> &[Piece<T>] {
        &self.0[self.positions_within(span)]
    }

    /// The stretches of `span` that no usable piece has, in order.
    pub(super) fn gaps(
        &self,
        span: &Range<u64>,
        is_usable: impl Fn(&T) -> bool,
    ) -> impl Iterator<Item = Range<u64>> {
        let Range { start: mut at, end } = *span;
        let first = self.0.partition_point(|piece| piece.end() <= at);
        let pieces = self.0[first..].iter().take_while(move |piece| piece.start < end);
        let held = pieces.filter(move |piece| is_usable(&piece.part)).map(Piece::span);
        held.chain(std::iter::once(end..end)).filter_map(move |held| {
            let gap = std::mem::replace(&mut at, held.end)..held.start;
            (!gap.is_empty()).then_some(gap)
        })
    }

    /// What to write as one piece when the bytes `new` of a body of `length` have come: their whole
    /// slice if they complete it, and else they and their smaller neighbours.
    pub(super) fn merged(&self, new: Range<u64>, length: Option<u64>) -> Range<u64> {
        let slice = slice_around(new.start, length);
        if self.gaps(&slice, |_| true).all(|gap| new.start <= gap.start && gap.end <= new.end) {
            return slice;
        }
        let mut merged = new;
        while let Some(neighbour) = self.within(&slice).iter().find(|it| it.joins(&merged)) {
            merged = merged.start.min(neighbour.start)..merged.end.max(neighbour.end());
        }
        merged
    }

    /// Adds `new`. Returns the parts that have to go: those that it makes needless, the smallest
    /// if there are too many, or its own if a larger piece has its bytes.
    pub(super) fn insert(&mut self, new: Piece<T>) -> Vec<T> {
        let span = new.span();
        if self.at(span.start).is_some_and(|old| old.end() >= span.end && old.len > new.len) {
            return vec![new.part];
        }
        let is_slice = new.is_slice;
        let covered = self.positions_within(&span);
        let mut gone: Vec<_> = self.0.drain(covered.clone()).map(|old| old.part).collect();
        self.0.insert(covered.start, new);
        if !is_slice {
            gone.extend(self.thin_out(&slice_around(span.start, None), MAX_IN_SLICE, span.start));
            gone.extend(self.thin_out(&(0..u64::MAX), MAX_IN_BODY, span.start));
        }
        gone
    }

    /// Takes out the pieces within `span` whose part `is_gone`.
    pub(super) fn remove(&mut self, span: &Range<u64>, is_gone: impl Fn(&T) -> bool) -> Vec<T> {
        let mut gone = Vec::new();
        for position in self.positions_within(span).rev() {
            if is_gone(&self.0[position].part) {
                gone.push(self.0.remove(position).part);
            }
        }
        gone
    }

    /// If more than `most` pieces in `span` are less than a slice, takes out the smallest of them
    /// but the one that starts at `spared`.
    fn thin_out(&mut self, span: &Range<u64>, most: usize, spared: u64) -> Option<T> {
        let partial = self.positions_within(span).filter(|&it| !self.0[it].is_slice);
        let others = partial.filter(|&it| self.0[it].start != spared);
        others.clone().nth(most - 1)?;
        let smallest = others.min_by_key(|&it| self.0[it].len)?;
        Some(self.0.remove(smallest).part)
    }

    fn positions_within(&self, span: &Range<u64>) -> Range<usize> {
        let first = self.0.partition_point(|piece| piece.start < span.start);
        first..first + self.0[first..].partition_point(|piece| piece.end() <= span.end)
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    /// The model counts in cells, so that it is small.
    const CELL: u64 = SLICE / 128;
    const CELLS: u64 = 2 * 128 + 40;
    const LENGTH: u64 = CELLS * CELL;

    /// Each part is its own span.
    type Spans = Pieces<Range<u64>>;

    /// Stores `new` as the store does. Returns what is written, and what has gone.
    fn add(pieces: &mut Spans, new: Range<u64>, length: u64) -> (Range<u64>, Vec<Range<u64>>) {
        let span = pieces.merged(new, Some(length));
        (span.clone(), put(pieces, span, length))
    }

    fn put(pieces: &mut Spans, span: Range<u64>, length: u64) -> Vec<Range<u64>> {
        let is_slice = span == slice_around(span.start, Some(length));
        pieces.insert(Piece::new(span.start, span.end - span.start, is_slice, span).unwrap())
    }

    fn cells(span: &Range<u64>) -> Range<usize> {
        (span.start / CELL) as usize..(span.end / CELL) as usize
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        /// A step that does not merge stands for two fills that race.
        #[test]
        fn pieces_hold_what_a_plain_map_of_the_body_holds(
            steps in prop::collection::vec((0..CELLS, 1..60_u64, 0..8_u8), 1..30),
            asked in (0..CELLS, 0..CELLS),
        ) {
            let mut pieces = Spans::default();
            let mut model = [false; CELLS as usize];
            for (first, count, kind) in steps {
                let slice = slice_around(first * CELL, Some(LENGTH));
                let new = first * CELL..slice.end.min((first + count) * CELL);
                model[cells(&new)].fill(true);
                if kind == 0 {
                    put(&mut pieces, new, LENGTH);
                } else {
                    let (written, _) = add(&mut pieces, new, LENGTH);
                    prop_assert!(model[cells(&written)].iter().all(|&is_held| is_held));
                    let is_complete = model[cells(&slice)].iter().all(|&is_held| is_held);
                    prop_assert_eq!(is_complete, written == slice);
                }
                for (cell, &is_held) in (0..).zip(&model) {
                    let found = pieces.at(cell * CELL);
                    prop_assert_eq!(found.is_some_and(|it| it.part.contains(&(cell * CELL))), is_held);
                }
                prop_assert!(pieces.0.is_sorted_by(|a, b| a.start < b.start && a.end() < b.end()));

                let span = asked.0 * CELL..asked.1 * CELL;
                let gaps: Vec<_> = pieces.gaps(&span, |_| true).collect();
                prop_assert!(gaps.iter().flat_map(cells).eq(cells(&span).filter(|&it| !model[it])));
                prop_assert!(gaps.is_sorted_by(|a, b| a.end < b.start));
            }
        }
    }

    #[test]
    fn a_slice_that_comes_in_small_steps_is_rewritten_only_a_few_times() {
        let mut pieces = Spans::default();
        let mut total = 0;
        for start in (0..SLICE).step_by(16 * 1024) {
            let (written, _) = add(&mut pieces, start..start + 16 * 1024, LENGTH);
            total += written.end - written.start;
            assert!(pieces.0.len() <= 3);
        }
        assert!(matches!(&pieces.0[..], [only] if only.is_slice));
        assert!(total < 10 * SLICE, "{total}");
    }

    #[test]
    fn scattered_pieces_are_bounded_and_displace_no_slice() {
        let length = 100 * SLICE + 1;
        let mut pieces = Spans::default();
        add(&mut pieces, length - 1..length, length);
        for start in (0..100 * SLICE).step_by(16 * 1024) {
            add(&mut pieces, start..start + 2, length);
            assert!(pieces.at(start).is_some());
            assert!(pieces.within(&slice_around(start, None)).len() <= MAX_IN_SLICE);
        }
        assert_eq!(pieces.0.len(), MAX_IN_BODY + 1);
        assert!(pieces.at(length - 1).is_some());
    }
}

//! How much memory a fill's window has, and what becomes of that while its readers stall.

use std::{ops::Range, sync::Arc};

use cloudlet_http::MAX_LENGTH;
use tokio::sync::oneshot;

use super::window::Window;
use crate::{
    limits::{Charge, FetchPlace, Loss, SMALL_BODY, Shelf, TransferMemory},
    types::SLICE,
};

/// The width of a window's slices when there is no spare memory. The store joins them later.
const NARROW: u64 = SMALL_BODY;

pub(super) struct WindowMemory<'a> {
    memory: &'a Arc<TransferMemory>,
    place: &'a FetchPlace,
    span: Range<u64>,
    /// What it costs the readers if the window is given up.
    loss: Loss,
    /// The width of the slices, with the charge for two of them.
    granted: Option<(u64, Charge)>,
}

impl<'a> WindowMemory<'a> {
    pub(super) fn new(
        memory: &'a Arc<TransferMemory>,
        place: &'a FetchPlace,
        span: &Range<u64>,
        loss: Loss,
    ) -> Self {
        Self { memory, place, span: span.clone(), loss, granted: None }
    }

    /// The width of the slices, for a body that has come up to `front`. If memory is short, this
    /// waits for some.
    pub(super) async fn width(&mut self, front: u64, needs_whole_slices: bool) -> u64 {
        let end = if self.span.end == MAX_LENGTH { front } else { self.span.end };
        if end - self.span.start <= NARROW || matches!(self.granted, Some((SLICE, _))) {
            return SLICE;
        }
        let wide = (self.span.end - self.span.start).min(2 * SLICE);
        let (width, bytes) = if needs_whole_slices { (SLICE, wide) } else { (NARROW, 2 * NARROW) };
        let granted = match (self.memory.spare(wide), self.granted.take()) {
            (Some(spare), _) => (SLICE, spare),
            (None, Some(narrow)) => narrow,
            (None, None) => match self.place.is_modest().then(|| self.memory.overdraw(bytes)) {
                Some(Some(charge)) => (width, charge),
                _ => (width, self.memory.reserve(bytes).await),
            },
        };
        self.granted.insert(granted).0
    }

    /// Waits for `readers`. `None` if the budget has taken the window's memory back meanwhile.
    pub(super) async fn unless_reclaimed<T>(
        &mut self,
        readers: impl Future<Output = T>,
    ) -> Option<T> {
        let (alive, reclaimed) = oneshot::channel::<()>();
        let shelf = Shelf::new(self.memory, self.loss);
        shelf.put((self.granted.take(), alive), 0);
        let done = tokio::select! {
            biased;
            done = readers => done,
            _ = reclaimed => return None,
        };
        self.granted = shelf.take()?.0;
        Some(done)
    }

    /// Leaves the window of a fill that has ended to its last readers.
    pub(super) fn leave_to_readers(self, window: &Arc<Window>, is_stored: bool) {
        let loss = if is_stored { Loss::Resumes } else { self.loss };
        match self.granted {
            Some((_, charge)) => window.keep_while_spare(Shelf::new(self.memory, loss), charge),
            // It has been reclaimed, unless the body is so small that it never had any.
            None if window.bytes_held() > NARROW => window.discard(),
            None => {}
        }
    }
}

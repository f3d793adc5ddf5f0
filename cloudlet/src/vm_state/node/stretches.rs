//! Hands the windows of a pull to its reader, who may stall, within the node's budget for memory.

use std::{collections::VecDeque, sync::Arc};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream::BoxStream};

use super::pull::{Stretch, Tally};
use crate::{
    limits::{Charge, Loss, Shelf, TransferMemory, with_guard},
    vm_state::{Part, error::Result},
};

/// What a reader gets at a time while memory is tight.
const SMALL_COPY: usize = 64 * 1024;

type Gathered = BoxStream<'static, Result<(Stretch, Charge)>>;

/// All that a pull holds between two reads.
struct Progress {
    windows: Gathered,
    /// The rest of the window that is being sent.
    parts: VecDeque<Part>,
    charge: Option<Arc<Charge>>,
}

/// The file from `offset` on, with a running tally. `gather` starts on the windows from an offset,
/// and is called again if the budget has taken back those that were ready.
pub(super) fn stream(
    memory: Arc<TransferMemory>,
    mut offset: u64,
    gather: impl Fn(u64) -> Gathered + Send + 'static,
) -> BoxStream<'static, Result<Stretch>> {
    let stretches = async_stream::try_stream! {
        let shelf = Shelf::new(&memory, Loss::Resumes);
        let mut tally = Tally::default();
        loop {
            let mut progress = shelf.take().unwrap_or_else(|| Progress {
                windows: gather(offset),
                parts: VecDeque::new(),
                charge: None,
            });
            if progress.parts.is_empty() {
                progress.charge = None;
                let Some((window, charge)) = progress.windows.try_next().await? else { break };
                tally += window.tally;
                progress.parts = window.parts.into();
                progress.charge = Some(charge.into());
            }
            let parts = if memory.is_tight() { progress.small_copy() } else { progress.rest() };
            offset += parts.iter().map(Part::size).sum::<u64>();
            shelf.put(progress, 0);
            yield Stretch { parts, tally };
        }
    };
    stretches.boxed()
}

impl Progress {
    /// The window stays charged for as long as the reader has any of it.
    fn rest(&mut self) -> Vec<Part> {
        let lend = |part| match part {
            Part::Data(bytes) => Part::Data(with_guard(bytes, self.charge.clone())),
            zeros => zeros,
        };
        self.parts.drain(..).map(lend).collect()
    }

    fn small_copy(&mut self) -> Vec<Part> {
        let Some(Part::Data(bytes)) = self.parts.front_mut() else {
            return Vec::from_iter(self.parts.pop_front());
        };
        let copy = Bytes::copy_from_slice(&bytes.split_to(bytes.len().min(SMALL_COPY)));
        if bytes.is_empty() {
            self.parts.pop_front();
        }
        vec![Part::Data(copy)]
    }
}

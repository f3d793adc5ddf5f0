//! Frames that lie next to each other at the VM origin, and so come in one request.

use bytes::Bytes;

use crate::vm_state::{
    format::{ChunkId, Frame, FrameAt, Span, Unpacked},
    node::wire::{OriginRange, Urgency},
};

/// The most bytes and frames in a run. A reader who needs one frame may have to wait for them all.
const USUAL: (usize, usize) = (256 * 1024, 16);

/// Those of a working set are all needed at once, so a whole pack may come together.
const AT_START: (usize, usize) = (2 << 20, 64);

pub(super) struct FrameRun {
    pub(super) range: OriginRange,
    frames: Vec<WantedFrame>,
}

/// A frame or its patch, and the chunks that it must have.
#[derive(Clone)]
pub(super) struct WantedFrame {
    pub(super) span: Span,
    ids: Vec<ChunkId>,
}

impl FrameRun {
    /// `place` gives the file and the bytes that stand for a frame, if any do.
    pub(super) fn group(
        frames: Vec<(FrameAt, Vec<ChunkId>)>,
        urgency: Urgency,
        place: impl Fn(&FrameAt) -> Option<(String, Span)>,
    ) -> Vec<Self> {
        let (max_bytes, max_frames) = if urgency == Urgency::Start { AT_START } else { USUAL };
        let mut placed: Vec<_> =
            frames.into_iter().filter_map(|(frame, ids)| Some((place(&frame)?, ids))).collect();
        placed.sort_by(|((a, x), _), ((b, y), _)| (a, x.offset).cmp(&(b, y.offset)));
        let mut runs = Vec::<Self>::new();
        for ((path, span), ids) in placed {
            let goes_on = |Self { range, frames }: &&mut Self| {
                range.path == path
                    && range.bytes().end == span.offset
                    && range.len as usize + span.len <= max_bytes
                    && frames.len() < max_frames
            };
            let frame = WantedFrame { span, ids };
            match runs.last_mut().filter(goes_on) {
                Some(run) => {
                    run.range.len += span.len as u32;
                    run.frames.push(frame);
                }
                None => runs.push(Self {
                    range: OriginRange::new(path, span, urgency),
                    frames: vec![frame],
                }),
            }
        }
        runs
    }

    /// Each frame, with what it has of the run's `bytes`.
    pub(super) fn split(&self, bytes: &Bytes) -> impl Iterator<Item = (&WantedFrame, Bytes)> {
        let mut rest = bytes.clone();
        self.frames.iter().map(move |frame| (frame, rest.split_to(frame.span.len.min(rest.len()))))
    }
}

impl WantedFrame {
    /// Hashes `chunks`, and makes a frame of them if the wanted ones are among them.
    pub(super) fn verify(&self, chunks: Unpacked) -> Option<(Frame, Unpacked)> {
        Frame::repack(chunks).filter(|(frame, _)| self.ids.iter().all(|id| frame.ids.contains(id)))
    }
}

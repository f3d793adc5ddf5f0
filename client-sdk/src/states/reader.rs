//! Reads an open state at any offset.

use std::{fmt, ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use cloudlet_proto::v1::{OpenProgress, ReadRequest};
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};
use tokio_util::task::AbortOnDropHandle;

use super::{State, StateError, StateErrorKind, session::Session};

/// A node takes no longer read, so a longer one is made in pieces.
const MAX_READ: u64 = 1 << 20;
const PIECES_AT_ONCE: usize = 4;

/// The pause after a node has answered that it cannot get the bytes.
const RETRY_AFTER: Duration = Duration::from_millis(250);

/// A state that is open. If its node is lost, it goes on through another that the client knows.
///
/// Clones share it, and it is closed when the last is dropped.
#[derive(Clone)]
pub struct StateReader(Arc<Shared>);

struct Shared {
    state: State,
    holes: Vec<Vec<Range<u64>>>,
    read_timeout: Duration,
    link: watch::Receiver<Link>,
    _keeper: AbortOnDropHandle<()>,
}

/// How things stand with the node.
pub(super) struct Link {
    /// Or why there is none.
    pub(super) session: Result<Session, String>,
    pub(super) arrival: Arrival,
}

/// How much of an open state its node has.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Arrival {
    /// The node's name.
    pub node: String,
    /// The bytes of the state's files, without their zeros.
    pub total_bytes: u64,
    /// Those that the node has, and keeps for as long as the state is open.
    pub present_bytes: u64,
    /// Why no more are coming at the moment.
    pub problem: Option<String>,
    /// The node has given up on the rest, and fetches only what is read.
    pub has_given_up: bool,
    /// The node is learning the working set from the reads, so they should be no longer than needed.
    pub is_learning: bool,
}

impl StateReader {
    pub(super) fn new(
        state: State,
        holes: Vec<Vec<Range<u64>>>,
        read_timeout: Duration,
        link: watch::Receiver<Link>,
        keeper: AbortOnDropHandle<()>,
    ) -> Self {
        Self(Arc::new(Shared { state, holes, read_timeout, link, _keeper: keeper }))
    }

    /// The state. The other calls name a file by its place in [`State::files`].
    pub fn state(&self) -> &State {
        &self.0.state
    }

    /// The longest runs of zeros in a file, in order.
    pub fn holes(&self, file: usize) -> &[Range<u64>] {
        self.0.holes.get(file).map_or(&[], Vec::as_slice)
    }

    /// Reads `len` bytes of a file, or up to its end. On the link, this goes before all else.
    pub async fn read(&self, file: usize, offset: u64, len: usize) -> Result<Bytes, StateError> {
        self.read_in_pieces(file, offset, len, false).await
    }

    /// The same for bytes that nobody waits for yet, so other reads go first.
    pub async fn read_ahead(
        &self,
        file: usize,
        offset: u64,
        len: usize,
    ) -> Result<Bytes, StateError> {
        self.read_in_pieces(file, offset, len, true).await
    }

    /// How much of the state its node has now.
    pub fn arrival(&self) -> Arrival {
        self.0.link.borrow().arrival.clone()
    }

    /// Waits until the node has all of the state, and tells `progress` of each step.
    ///
    /// Fails if the node gives up, or if it has a problem and gets no further for the read timeout.
    pub async fn arrived(&self, progress: impl Fn(&Arrival)) -> Result<(), StateError> {
        let mut link = self.0.link.clone();
        loop {
            let now = link.borrow_and_update().arrival.clone();
            progress(&now);
            if now.is_complete() {
                return Ok(());
            }
            if now.has_given_up {
                return Err(StateErrorKind::NoRoom.because(now.problem.unwrap_or_default()));
            }
            let moves = |link: &Link| {
                link.arrival.present_bytes != now.present_bytes || link.arrival.has_given_up
            };
            let is_stuck = timeout(self.0.read_timeout, link.wait_for(moves)).await.is_err();
            if is_stuck && let Some(problem) = self.problem() {
                return Err(StateErrorKind::Unavailable.because(problem));
            }
        }
    }

    /// Why the state is out of reach or is not arriving, if that is known.
    fn problem(&self) -> Option<String> {
        let link = self.0.link.borrow();
        link.session.as_ref().err().or(link.arrival.problem.as_ref()).cloned()
    }

    async fn read_in_pieces(
        &self,
        file: usize,
        offset: u64,
        len: usize,
        ahead: bool,
    ) -> Result<Bytes, StateError> {
        let State { name, files, .. } = self.state();
        let missing =
            || StateErrorKind::NotFound.because(format_args!("{name} has no file number {file}"));
        let end = offset.saturating_add(len as u64).min(files.get(file).ok_or_else(missing)?.size);
        let piece = |offset: u64| {
            let length = (end - offset).min(MAX_READ) as u32;
            self.read_piece(ReadRequest {
                file: file as u32,
                offset,
                length,
                ahead,
                ..ReadRequest::default()
            })
        };
        let pieces = stream::iter((offset..end).step_by(MAX_READ as usize)).map(piece);
        let mut pieces: Vec<_> = pieces.buffered(PIECES_AT_ONCE).try_collect().await?;
        Ok(if pieces.len() == 1 { pieces.swap_remove(0) } else { pieces.concat().into() })
    }

    async fn read_piece(&self, request: ReadRequest) -> Result<Bytes, StateError> {
        let holes = self.holes(request.file as usize);
        let hole = holes.get(holes.partition_point(|hole| hole.end <= request.offset));
        let end = request.offset + u64::from(request.length);
        if hole.is_some_and(|hole| hole.start <= request.offset && end <= hole.end) {
            return Ok(vec![0; request.length as usize].into());
        }
        let mut failure = None;
        let tries = timeout(self.0.read_timeout, self.try_until_read(request, &mut failure));
        tries.await.unwrap_or_else(|_| {
            let lost = self.0.link.borrow().session.as_ref().err().cloned();
            let cause = lost
                .or(failure)
                .unwrap_or("the cloudlet is still waiting for the link or a peer".into());
            let time = self.0.read_timeout;
            Err(StateErrorKind::Unavailable
                .because(format_args!("gave up after {time:?}: {cause}")))
        })
    }

    async fn try_until_read(
        &self,
        request: ReadRequest,
        failure: &mut Option<String>,
    ) -> Result<Bytes, StateError> {
        let mut link = self.0.link.clone();
        let usable =
            |link: &Link| link.session.as_ref().ok().filter(|it| !it.lost.is_cancelled()).cloned();
        loop {
            let session =
                link.wait_for(|link| usable(link).is_some()).await.map(|link| usable(&link));
            let Some(session) =
                session.map_err(|error| StateErrorKind::Unavailable.because(error))?
            else {
                continue;
            };
            match session.read(request.clone()).await {
                Err(error) if error.kind() == StateErrorKind::Unavailable => {
                    // The first try on another node is made at once.
                    if failure.replace(error.to_string()).is_some() || !session.lost.is_cancelled()
                    {
                        sleep(RETRY_AFTER).await;
                    }
                }
                done => return done,
            }
        }
    }
}

impl fmt::Debug for StateReader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StateReader").field("state", self.state()).finish_non_exhaustive()
    }
}

impl Arrival {
    pub(super) fn new(progress: OpenProgress) -> Self {
        Self {
            node: progress.node,
            total_bytes: progress.total_bytes,
            present_bytes: progress.present_bytes,
            problem: Some(progress.problem).filter(|problem| !problem.is_empty()),
            has_given_up: progress.given_up,
            is_learning: progress.learning,
        }
    }

    /// Whether the node has all of the state, so that reads need neither its peers nor the link.
    pub fn is_complete(&self) -> bool {
        self.present_bytes == self.total_bytes
    }
}

//! Opens a state, and keeps it open on one node or another.

use std::{pin::Pin, time::Duration};

use cloudlet_proto::v1::{self, OpenProgress};
use tokio::{sync::watch, time::sleep};
use tokio_util::task::AbortOnDropHandle;

use super::{
    StateError, StateErrorKind, StateFile, States,
    reader::{Arrival, Link, StateReader},
    session::{Opening, Session},
};

const REOPEN_EVERY: Duration = Duration::from_millis(500);

/// What a node fetches of an open state. Of all who have it open there, the most eager decides.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fetch {
    /// Only what is read.
    WhenRead,
    /// Its working set at once, and the rest with what others leave of the link.
    #[default]
    InBackground,
    /// All of it, as fast as a pull. [`StateReader::arrived`] waits for that.
    Now,
}

/// Opens a state when it is awaited.
#[must_use = "a state is not opened until this is awaited"]
pub struct Open {
    states: States,
    name: String,
    fetch: v1::Fetch,
    read_timeout: Duration,
    renew_token: Box<dyn Fn() -> Option<String> + Send + Sync>,
}

impl Open {
    pub(super) fn new(states: States, name: String) -> Self {
        Self {
            states,
            name,
            fetch: v1::Fetch::Unspecified,
            read_timeout: Duration::from_secs(60),
            renew_token: Box::new(|| None),
        }
    }

    /// Sets what the node fetches beside what is read.
    pub fn fetch(self, fetch: Fetch) -> Self {
        let fetch = match fetch {
            Fetch::WhenRead => v1::Fetch::WhenRead,
            Fetch::InBackground => v1::Fetch::Unspecified,
            Fetch::Now => v1::Fetch::Now,
        };
        Self { fetch, ..self }
    }

    /// Sets for how long a read is tried again, while nodes or the link are down. The default is 60 s.
    pub fn read_timeout(self, read_timeout: Duration) -> Self {
        Self { read_timeout, ..self }
    }

    /// Has `renew` asked for a current token whenever the state must be opened again. A node checks
    /// the token only then, so one that expires does no harm before its node is lost.
    pub fn renew_token(self, renew: impl Fn() -> Option<String> + Send + Sync + 'static) -> Self {
        Self { renew_token: Box::new(renew), ..self }
    }

    async fn run(self) -> Result<StateReader, StateError> {
        let mut opening = self.open_somewhere(None).await?;
        let state = opening.state.clone();
        let holes = std::mem::take(&mut opening.holes);
        let read_timeout = self.read_timeout;
        let (tell, link) = watch::channel(Link {
            session: Ok(opening.session.clone()),
            arrival: Arrival::new(opening.progress.clone()),
        });
        let keeper = AbortOnDropHandle::new(tokio::spawn(self.keep_open(opening, tell)));
        Ok(StateReader::new(state, holes, read_timeout, link, keeper))
    }

    /// Opens the state anew as soon as a node is lost, so that the next one can start to fetch it.
    async fn keep_open(self, mut opening: Opening, link: watch::Sender<Link>) {
        let files = opening.state.files.clone();
        loop {
            let mut cause = follow(opening, &link).await;
            opening = loop {
                link.send_modify(|link| link.session = Err(cause.to_string()));
                match self.open_somewhere(Some(&files)).await {
                    Ok(opening) => break opening,
                    Err(error) => cause = error,
                }
                sleep(REOPEN_EVERY).await;
            };
            let arrival = Arrival::new(opening.progress.clone());
            link.send_replace(Link { session: Ok(opening.session.clone()), arrival });
        }
    }

    /// Opens the state on the first node that can, and that has these `files` if they are given.
    async fn open_somewhere(&self, files: Option<&[StateFile]>) -> Result<Opening, StateError> {
        let renewed = files.and_then(|_| (self.renew_token)());
        let states = renewed.into_iter().fold(self.states.clone(), States::token);
        let mut tried = Vec::new();
        let mut refusal = None;
        loop {
            let channel = match states.next_channel(&mut tried).await {
                Ok(channel) => channel,
                Err(error) => return Err(refusal.unwrap_or(error)),
            };
            refusal.get_or_insert(
                match Session::open(channel, &states, &self.name, self.fetch).await {
                    Ok(opening) if files.is_none_or(|files| opening.state.files == files) => {
                        return Ok(opening);
                    }
                    Ok(_) => StateErrorKind::Exists
                        .because(format_args!("{} was replaced while it was open", self.name)),
                    Err(error) => error,
                },
            );
        }
    }
}

impl IntoFuture for Open {
    type Output = Result<StateReader, StateError>;
    type IntoFuture = Pin<Box<dyn Future<Output = Self::Output> + Send>>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.run())
    }
}

/// Passes on a node's news until its session is lost, and says why it is.
async fn follow(
    Opening { session, mut news, .. }: Opening,
    link: &watch::Sender<Link>,
) -> StateError {
    let lost = || StateErrorKind::Unavailable.because("lost the cloudlet");
    let relay = async {
        while let Some(message) = news.message().await? {
            let progress: OpenProgress = message.progress.unwrap_or_default();
            link.send_modify(|link| link.arrival = Arrival::new(progress));
        }
        Ok(())
    };
    let cause = tokio::select! {
        ended = relay => ended.err().unwrap_or_else(lost),
        silent = session.silence() => silent,
        () = session.lost.cancelled() => lost(),
    };
    session.lost.cancel();
    cause
}

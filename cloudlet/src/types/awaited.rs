//! Whether a client waits for a request, which can change while the request is under way.

use std::future::pending;

use tokio::sync::watch;

use super::Purpose;

/// Whether a client waits for a request's reply at this moment.
///
/// It starts as the request's [`Purpose`] says. A client may then join a prefetch, or the last one
/// may leave a download that goes on.
#[derive(Clone, Debug)]
pub struct Awaited(State);

#[derive(Clone, Debug)]
enum State {
    Fixed(bool),
    Live(watch::Receiver<bool>),
}

impl Awaited {
    /// Whether a client waits now.
    pub fn get(&self) -> bool {
        match &self.0 {
            State::Fixed(is_awaited) => *is_awaited,
            State::Live(is_awaited) => *is_awaited.borrow(),
        }
    }

    /// Returns once a client waits, which may be never.
    pub async fn wait(&self) {
        self.wait_until(true).await;
    }

    /// Returns once [`Awaited::get`] gives `wanted`, which may be never.
    pub async fn wait_until(&self, wanted: bool) {
        let has_come = match &self.0 {
            State::Fixed(is_awaited) => *is_awaited == wanted,
            State::Live(is_awaited) => {
                is_awaited.clone().wait_for(|&it| it == wanted).await.is_ok()
            }
        };
        if !has_come {
            pending().await
        }
    }

    /// Whether it can never change.
    pub(crate) fn is_fixed(&self) -> bool {
        matches!(self.0, State::Fixed(_))
    }
}

impl From<Purpose> for Awaited {
    fn from(purpose: Purpose) -> Self {
        Self(State::Fixed(!purpose.is_background()))
    }
}

impl From<watch::Receiver<bool>> for Awaited {
    fn from(is_awaited: watch::Receiver<bool>) -> Self {
        Self(State::Live(is_awaited))
    }
}

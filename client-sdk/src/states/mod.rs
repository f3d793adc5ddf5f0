//! VM states: named, immutable sets of files that a site stores deduplicated.
//!
//! ```no_run
//! # async fn run(client: cloudlet_sdk::Client) -> Result<(), cloudlet_sdk::states::StateError> {
//! let states = client.states();
//! states.push("app-1").parent("base").file("memory.stream").await?;
//!
//! let pulled = states.pull("app-1").to_file("restored.stream").await?;
//! println!("{} bytes came from peers", pulled.peer_bytes);
//!
//! let open = states.open("app-1").await?;
//! let page = open.read(0, 1 << 20, 4096).await?;
//! # Ok(())
//! # }
//! ```
//!
//! There is no fallback to the cloud. A cloudlet that does not answer gives way to the next.

mod error;
mod open;
mod output;
mod pull;
mod push;
mod reader;
mod session;

use std::{
    net::SocketAddr,
    sync::Arc,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use cloudlet_proto::v1::{
    self, ListStatesRequest, RemoveStateRequest, state_service_client::StateServiceClient,
};
use tonic::{Request, transport::Channel};

pub use self::{
    error::{StateError, StateErrorKind},
    open::{Fetch, Open},
    pull::{Pull, Pulled},
    push::{Cutting, Push, Pushed},
    reader::{Arrival, StateReader},
};
use crate::fleet::{Failure, Fleet};

/// A list of 10,000 states is larger than gRPC's usual limit.
const MAX_MESSAGE: usize = 64 << 20;

type Service = StateServiceClient<Channel>;
type Progress = Arc<dyn Fn(u64, Option<u64>) + Send + Sync>;

/// The calls for VM states. Clones share their connections.
#[derive(Clone)]
pub struct States {
    fleet: Arc<Fleet>,
    token: Option<Arc<str>>,
}

/// A state that a site has.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct State {
    /// Its name.
    pub name: String,
    /// The name of its parent, which may have been removed since.
    pub parent: Option<String>,
    /// Its files.
    pub files: Vec<StateFile>,
    /// When it was pushed or exported.
    pub created: SystemTime,
    /// It is from the VM origin, and the site's copies are cache.
    pub is_from_cloud: bool,
    /// The reachable nodes that have it durably.
    pub holders: Vec<String>,
}

/// One file of a state.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct StateFile {
    /// Its name, without a folder.
    pub name: String,
    /// Its length.
    pub size: u64,
    /// Its BLAKE3 hash.
    pub blake3: Vec<u8>,
}

impl States {
    pub(crate) fn new(fleet: Arc<Fleet>) -> Self {
        Self { fleet, token: None }
    }

    /// Sends a token with each call: the admin token, or for a pull or an open one that names the state.
    /// A node that is not on loopback needs one, and gets it only over TLS unless the client
    /// [allows plaintext](crate::ClientBuilder::allow_plaintext).
    #[must_use]
    pub fn token(self, token: impl AsRef<str>) -> Self {
        Self { token: Some(token.as_ref().trim().into()), ..self }
    }

    /// Stores a state when the result is awaited.
    pub fn push(&self, name: impl Into<String>) -> Push {
        Push::new(self.clone(), name.into())
    }

    /// Starts to describe the pull of a state.
    pub fn pull(&self, name: impl Into<String>) -> Pull {
        Pull::new(self.clone(), name.into())
    }

    /// Opens a state for reads at any offset, when the result is awaited.
    pub fn open(&self, name: impl Into<String>) -> Open {
        Open::new(self.clone(), name.into())
    }

    /// The site's states, by name.
    pub async fn list(&self) -> Result<Vec<State>, StateError> {
        let listed = self.service().await?.list_states(self.call(ListStatesRequest {})?).await?;
        Ok(listed.into_inner().states.into_iter().map(State::new).collect())
    }

    /// Deletes a pushed state, or drops the site's copies of one from the cloud. Returns the nodes
    /// that could not be told, and will delete a pushed state when contact returns.
    pub async fn remove(&self, name: impl Into<String>) -> Result<Vec<String>, StateError> {
        let call = self.call(RemoveStateRequest { name: name.into() })?;
        Ok(self.service().await?.remove_state(call).await?.into_inner().unreachable)
    }

    async fn service(&self) -> Result<Service, StateError> {
        Ok(Service::new(self.channel().await?).max_decoding_message_size(MAX_MESSAGE))
    }

    /// For the `cloudlet` command, whose calls to a site's operator service go the same way.
    #[doc(hidden)]
    pub async fn channel(&self) -> Result<Channel, StateError> {
        self.next_channel(&mut Vec::new()).await
    }

    /// One to a node that has not been `tried`.
    async fn next_channel(&self, tried: &mut Vec<SocketAddr>) -> Result<Channel, StateError> {
        self.fleet.connect(self.token.is_some(), tried).await.map_err(|failure| match failure {
            Failure::Refused(why) => StateErrorKind::Denied.because(why),
            Failure::OriginUnreachable(why) | Failure::Unavailable(why) => {
                StateErrorKind::Unavailable.because(why)
            }
        })
    }

    fn call<T>(&self, message: T) -> Result<Request<T>, StateError> {
        let mut call = Request::new(message);
        if let Some(token) = &self.token {
            let bad =
                |_| StateErrorKind::Invalid.because("the token is not plain text on one line");
            call.metadata_mut()
                .insert("authorization", format!("Bearer {token}").parse().map_err(bad)?);
        }
        Ok(call)
    }
}

impl std::fmt::Debug for States {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("States").field("cloudlets", &self.fleet.statuses()).finish_non_exhaustive()
    }
}

impl State {
    fn new(
        v1::State { name, parent, files, created_millis, from_cloud, holders }: v1::State,
    ) -> Self {
        let file = |file: v1::StateFile| StateFile {
            name: file.name,
            size: file.size,
            blake3: file.blake3.into(),
        };
        Self {
            name,
            parent: Some(parent).filter(|parent| !parent.is_empty()),
            files: files.into_iter().map(file).collect(),
            created: UNIX_EPOCH + Duration::from_millis(created_millis),
            is_from_cloud: from_cloud,
            holders,
        }
    }
}

//! A node's part in keeping the site's VM states.
//!
//! Chunks are on the [`shelf`], and records and manifests in the [`registry`]. Nodes tell each
//! other what they have ([`site`], [`peer`]). A [`push`] makes a state durable on two nodes, and
//! [`upkeep`] keeps it so. A [`pull`] has to [`find`] a state, and [`gather`] its chunks from the
//! shelf, from peers and from the [`cloud`].

mod cloud;
mod find;
mod gather;
mod peer;
mod pull;
mod push;
mod record;
mod registry;
mod shelf;
mod site;
mod upkeep;

use std::{
    fs::DirBuilder,
    io,
    os::unix::fs::DirBuilderExt,
    path::PathBuf,
    sync::{Arc, Weak},
};

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::{OnceCell, OwnedSemaphorePermit, Semaphore};

use self::{cloud::Cloud, peer::Claims, registry::Registry, shelf::Shelf, site::Listing};
pub use self::{
    gather::Tally,
    pull::{Pull, Stretch},
    push::{Push, Pushed},
    site::StateInfo,
};
use super::{Fault, StateError, error::Result, format::Manifest};
use crate::{Cache, NodeName, cache::Host, files, machine::spawn_blocking};

/// The most pushes, pulls and copies at a time.
const MAX_TRANSFERS: usize = 64;

/// The site's VM states, as one node serves them.
pub struct States {
    host: Host,
    folder: PathBuf,
    shelf: Arc<Shelf>,
    registry: Registry,
    /// Set once the shelf and the registry have been read: to false if a record was damaged.
    loaded: OnceCell<bool>,
    cloud: Option<Cloud>,
    listings: Mutex<HashMap<NodeName, Arc<Listing>>>,
    /// The manifests that transfers are using, by their ids.
    manifests: Mutex<HashMap<Vec<u8>, Weak<Manifest>>>,
    claims: Claims,
    transfers: Arc<Semaphore>,
    /// Hashing and compressing must leave threads for hits.
    cores: Arc<Semaphore>,
}

impl States {
    /// The states of the node that has `cache`. `origin` is the URL of a folder of exported ones.
    /// [`States::run`] must be running.
    pub fn new(cache: &Cache, origin: Option<&str>) -> Arc<Self> {
        let (host, (room, folder)) = (cache.host(), cache.lodging());
        let shelf = Arc::new(Shelf::new(folder.join("packs"), room));
        let cores = std::thread::available_parallelism().map_or(1, usize::from).clamp(2, 8);
        Arc::new(Self {
            registry: Registry::new(folder.join("states"), shelf.clone()),
            loaded: OnceCell::new(),
            cloud: origin.map(Cloud::new),
            listings: Mutex::default(),
            manifests: Mutex::default(),
            claims: Claims::default(),
            transfers: Semaphore::new(MAX_TRANSFERS).into(),
            cores: Semaphore::new(cores).into(),
            host,
            folder,
            shelf,
        })
    }

    /// Returns once what earlier runs have left is known. False if a record was damaged.
    async fn ready(self: &Arc<Self>) -> Result<bool> {
        let load = || self.on_disk(|states| states.load().map_err(StateError::io(&states.folder)));
        self.loaded.get_or_try_init(load).await.copied()
    }

    fn load(&self) -> io::Result<bool> {
        DirBuilder::new().recursive(true).mode(0o700).create(&self.folder)?;
        self.shelf.load()?;
        let is_whole = self.registry.load()?;
        self.folder.ancestors().take(2).try_for_each(files::sync_folder).map(|()| is_whole)
    }

    /// A place among the node's transfers, and how many there are now.
    fn admit(&self) -> Result<(OwnedSemaphorePermit, usize)> {
        let busy = |_| {
            Fault::NoRoom.because(format_args!("the node has {MAX_TRANSFERS} transfers under way"))
        };
        let permit = self.transfers.clone().try_acquire_owned().map_err(busy)?;
        Ok((permit, MAX_TRANSFERS - self.transfers.available_permits()))
    }

    /// Runs work that mostly waits for the disk.
    async fn on_disk<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let states = self.clone();
        spawn_blocking(move || work(&states))
            .await
            .map_err(|error| Fault::Unavailable.because(error))?
    }

    /// Runs work that keeps a core busy.
    async fn on_core<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let turn = self.cores.clone().acquire_owned().await;
        self.on_disk(move |states| (work(states), turn).0).await
    }
}

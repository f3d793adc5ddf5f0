//! Finds a state's manifest: on this node, at a peer, or at the VM origin.

use std::sync::Arc;

use futures_util::{FutureExt, future::BoxFuture};

use super::{
    directory::Directory,
    limits::Cores,
    manifests::Manifests,
    origin::VmOrigin,
    record::StateRecord,
    registry::Holding,
    site::SiteClient,
    wire::{Call, KnownSet, ManifestCall, SetSource},
    working_sets::WorkingSets,
};
use crate::{
    NodeName,
    vm_state::{
        Fault, StateName,
        error::Result,
        format::{MAX_CHAIN, Manifest, Published},
    },
};

/// A state whose chunks can be gathered.
pub(super) struct Found {
    pub(super) record: StateRecord,
    pub(super) manifest: Arc<Manifest>,
    /// Its file at the VM origin, if that had to be fetched.
    pub(super) published: Option<Published>,
    /// The bytes that crossed the backhaul to find it.
    pub(super) backhaul: u64,
}

impl Found {
    pub(super) fn in_site(record: StateRecord, manifest: Arc<Manifest>) -> Self {
        Self { record, manifest, published: None, backhaul: 0 }
    }
}

pub(super) struct Finder {
    pub(super) site: Arc<SiteClient>,
    pub(super) directory: Arc<Directory>,
    pub(super) manifests: Arc<Manifests>,
    pub(super) origin: Arc<VmOrigin>,
    pub(super) working_sets: Arc<WorkingSets>,
    pub(super) cores: Cores,
}

impl Finder {
    pub(super) async fn find(&self, name: &StateName) -> Result<Found> {
        self.directory.sync().await?;
        let records = self.directory.by_name(name.as_str()).unwrap_or_default();
        for record in &records {
            if let Some(manifest) = self.manifest_in_site(record, None).await {
                return Ok(Found::in_site(record.clone(), manifest));
            }
        }
        if records.iter().any(|record| !record.is_from_cloud) {
            return Err(Fault::Unavailable.because(format_args!(
                "no node that has {name} can be reached, or its manifest is damaged"
            )));
        }
        if !self.origin.is_configured() {
            return Err(Fault::NotFound.because(format_args!(
                "the site has no state {name}, and the node no --vm-origin"
            )));
        }
        let found = self.find_at_origin(name.clone(), MAX_CHAIN).await;
        found.map_err(|error| match error.fault() {
            Fault::NotFound => Fault::NotFound
                .because(format_args!("neither the site nor the VM origin has a state {name}")),
            _ => error,
        })
    }

    /// A state's manifest from this node, from `source`, or from any peer that lists the state.
    pub(super) async fn manifest_in_site(
        &self,
        record: &StateRecord,
        source: Option<&NodeName>,
    ) -> Option<Arc<Manifest>> {
        if let Some(manifest) = self.manifests.get(&record.manifest).await {
            return Some(manifest);
        }
        let parent = self.directory.by_name(&record.parent);
        let parent_id = parent.map(|same| same[0].manifest.clone()).unwrap_or_default();
        let base = self.manifests.get(&parent_id).await;
        let call = ManifestCall {
            id: record.manifest.clone(),
            base: if base.is_some() { parent_id } else { Vec::new() },
        };
        let listed = self.directory.peers_with(record.serial(), Holding::Cached);
        for peer in source.cloned().into_iter().chain(listed) {
            let Ok(answer) = self.site.call(&peer, Call::Manifest(call.clone())).await else {
                continue;
            };
            let base = base.clone();
            let id = call.id.clone();
            let decode = move || {
                let bytes = answer.data.first();
                Ok(bytes.and_then(|bytes| Manifest::decode(&bytes[..], base.as_deref(), &id)))
            };
            match self.cores.run(decode).await {
                Ok(Some(manifest)) => return Some(self.manifests.share(&call.id, manifest)),
                _ => tracing::warn!(%peer, state = record.name, "a peer sent a damaged manifest"),
            }
        }
        None
    }

    /// A state from the VM origin, whose manifest may need up to `max_chain` ancestors.
    fn find_at_origin(&self, name: StateName, max_chain: u32) -> BoxFuture<'_, Result<Found>> {
        let find = async move {
            let (published, mut backhaul) = self.origin.published(&name).await?;
            let damaged = |why| {
                let path = Published::path(&name);
                Fault::Damaged.because(why).at(format_args!("the VM origin: {path}"))
            };
            if published.chain > max_chain {
                return Err(damaged("its ancestors form a loop, or are too many"));
            }
            let mut base = None;
            if published.chain > 0 {
                base = self.manifest_by_id(&published.parent_id).await;
            }
            if published.chain > 0 && base.is_none() {
                let parent = self.find_at_origin(published.parent.parse()?, published.chain - 1);
                let parent = parent.await.map_err(|error| match error.fault() {
                    Fault::NotFound => damaged("its parent is missing"),
                    _ => error,
                })?;
                base = Some(parent.manifest);
                backhaul += parent.backhaul;
            }
            let manifest = self.decode(&published, base).await?;
            let mismatch = || damaged("the manifest does not match its hash or its parent");
            let manifest = self.manifests.share(&published.id, manifest.ok_or_else(mismatch)?);
            let record = StateRecord::from_cloud(&published, &manifest);
            // A node that gets the manifest from this one will ask it for the working set too.
            if !published.working_set.is_empty() {
                let set =
                    KnownSet::new(&published.id, SetSource::Given, published.working_set.clone());
                _ = self.working_sets.keep(set).await;
            }
            Ok(Found { record, manifest, published: Some(published), backhaul })
        };
        find.boxed()
    }

    /// The manifest with this id, if any state of the site has it.
    async fn manifest_by_id(&self, id: &[u8]) -> Option<Arc<Manifest>> {
        for record in self.directory.records(|record| record.manifest == id) {
            if let Some(manifest) = self.manifest_in_site(&record, None).await {
                return Some(manifest);
            }
        }
        None
    }

    async fn decode(
        &self,
        published: &Published,
        base: Option<Arc<Manifest>>,
    ) -> Result<Option<Manifest>> {
        let bytes = published.manifest.clone();
        let id = published.id.clone();
        let decode = move || Ok(Manifest::decode(&bytes[..], base.as_deref(), &id));
        let manifest = self.cores.run(decode).await?;
        Ok(manifest.filter(|manifest| manifest.files.len() == published.files.len()))
    }
}

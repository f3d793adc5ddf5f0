//! Finds a state's manifest: on this node, at a peer, or at the VM origin.

use std::sync::Arc;

use futures_util::{FutureExt, future::BoxFuture};

use super::{
    States,
    cloud::Wish,
    peer::{Call, ManifestWanted},
    record::Record,
    registry::Share,
};
use crate::{
    NodeName,
    vm_state::{
        Fault, StateName,
        error::Result,
        format::{MAX_CHAIN, Manifest, Published, Span},
    },
};

/// A state whose chunks can be gathered.
pub(super) struct Found {
    pub(super) record: Record,
    pub(super) manifest: Arc<Manifest>,
    /// Its file at the VM origin, if that had to be fetched.
    pub(super) published: Option<Published>,
    pub(super) backhaul: u64,
}

impl States {
    pub(super) async fn find(self: &Arc<Self>, name: &StateName) -> Result<Found> {
        self.sync().await?;
        let records = self.by_name(name.as_str()).unwrap_or_default();
        for record in &records {
            if let Some(manifest) = self.sites_manifest(record, None).await {
                return Ok(Found {
                    record: record.clone(),
                    manifest,
                    published: None,
                    backhaul: 0,
                });
            }
        }
        if records.iter().any(|record| !record.is_from_cloud) {
            return Err(Fault::Unavailable.because(format_args!(
                "no node that has {name} can be reached, or its manifest is damaged"
            )));
        }
        if self.cloud.is_none() {
            return Err(Fault::NotFound.because(format_args!(
                "the site has no state {name}, and the node no --vm-origin"
            )));
        }
        let found = self.clouds_state(name.clone(), MAX_CHAIN).await;
        found.map_err(|error| match error.fault() {
            Fault::NotFound => Fault::NotFound
                .because(format_args!("neither the site nor the VM origin has a state {name}")),
            _ => error,
        })
    }

    /// The manifest with this id, if a transfer is using it or the node has it.
    pub(super) async fn own_manifest(self: &Arc<Self>, id: &[u8]) -> Option<Arc<Manifest>> {
        if let Some(manifest) = self.manifest_in_use(id) {
            return Some(manifest);
        }
        for entry in self
            .registry
            .select(|entry| entry.share() > Share::Nothing && entry.record.manifest == id)
        {
            let read = move |states: &Self| {
                let manifest = states.registry.manifest(&entry.record);
                if manifest.is_none() {
                    states.registry.drop_cached(entry.record.serial());
                    states.registry.lower(entry.record.serial(), Share::Damaged)?;
                }
                Ok(manifest)
            };
            if let Ok(Some(manifest)) = self.on_core(read).await {
                return Some(self.share(id, manifest));
            }
        }
        None
    }

    pub(super) fn manifest_in_use(&self, id: &[u8]) -> Option<Arc<Manifest>> {
        self.manifests.lock().get(id)?.upgrade()
    }

    /// Lets other transfers, and peers, use a manifest for as long as this one does.
    pub(super) fn share(&self, id: &[u8], manifest: Manifest) -> Arc<Manifest> {
        let (mut all, manifest) = (self.manifests.lock(), Arc::new(manifest));
        all.retain(|_, manifest| manifest.strong_count() > 0);
        let shared = all.entry(id.into()).or_insert_with(|| Arc::downgrade(&manifest));
        shared.upgrade().unwrap_or_else(|| {
            *shared = Arc::downgrade(&manifest);
            manifest
        })
    }

    /// A state's manifest from this node, from `source`, or from any peer that lists the state.
    pub(super) async fn sites_manifest(
        self: &Arc<Self>,
        record: &Record,
        source: Option<&NodeName>,
    ) -> Option<Arc<Manifest>> {
        if let Some(manifest) = self.own_manifest(&record.manifest).await {
            return Some(manifest);
        }
        let parent =
            self.by_name(&record.parent).map(|same| same[0].manifest.clone()).unwrap_or_default();
        let base = self.own_manifest(&parent).await;
        let wanted = ManifestWanted {
            id: record.manifest.clone(),
            base: base.as_ref().map_or(Vec::new(), |_| parent),
        };
        for peer in
            source.cloned().into_iter().chain(self.peers_with(record.serial(), Share::Cached))
        {
            let Ok(answer) = self.call(&peer, Call::Manifest(wanted.clone())).await else {
                continue;
            };
            let (base, id) = (base.clone(), wanted.id.clone());
            let decode = move |_: &Self| {
                Ok(answer
                    .data
                    .first()
                    .and_then(|bytes| Manifest::decode(&bytes[..], base.as_deref(), &id)))
            };
            match self.on_core(decode).await {
                Ok(Some(manifest)) => return Some(self.share(&wanted.id, manifest)),
                _ => tracing::warn!(%peer, state = record.name, "a peer sent a damaged manifest"),
            }
        }
        None
    }

    /// A state's file at the VM origin, and the bytes that crossed the backhaul for it.
    pub(super) async fn published(self: &Arc<Self>, name: &StateName) -> Result<(Published, u64)> {
        let (wish, name) = (Wish::new(Published::path(name), Span::default()), name.clone());
        self.fetch(wish, move |bytes| Published::from_file(&bytes, &name)).await
    }

    /// A state from the VM origin, whose manifest may need `chain` ancestors.
    fn clouds_state(self: &Arc<Self>, name: StateName, chain: u32) -> BoxFuture<'_, Result<Found>> {
        let find = async move {
            let (published, mut backhaul) = self.published(&name).await?;
            let damaged = |why| {
                Fault::Damaged
                    .because(why)
                    .at(format_args!("the VM origin: {}", Published::path(&name)))
            };
            let mut base = None;
            if published.chain > chain {
                return Err(damaged("its ancestors form a loop, or are too many"));
            }
            for parent in
                self.records(|record| published.chain > 0 && record.manifest == published.parent_id)
            {
                base = self.sites_manifest(&parent, None).await;
                if base.is_some() {
                    break;
                }
            }
            if published.chain > 0 && base.is_none() {
                let parent =
                    self.clouds_state(published.parent.parse()?, published.chain - 1).await;
                let parent = parent.map_err(|error| match error.fault() {
                    Fault::NotFound => damaged("its parent is missing"),
                    _ => error,
                })?;
                (base, backhaul) = (Some(parent.manifest), backhaul + parent.backhaul);
            }
            let (bytes, id) = (published.manifest.clone(), published.id.clone());
            let manifest = self
                .on_core(move |_| Ok(Manifest::decode(&bytes[..], base.as_deref(), &id)))
                .await?;
            let manifest =
                manifest.filter(|manifest| manifest.files.len() == published.files.len());
            let manifest = self.share(
                &published.id,
                manifest
                    .ok_or_else(|| damaged("the manifest does not match its hash or its parent"))?,
            );
            Ok(Found {
                record: Record::from_cloud(&published, &manifest),
                manifest,
                published: Some(published),
                backhaul,
            })
        };
        find.boxed()
    }
}

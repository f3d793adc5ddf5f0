//! Answers the calls of peers, each by the part whose job it is.

use std::sync::Arc;

use bytes::Bytes;
use prost::Message;
use xxhash_rust::xxh3::xxh3_64;

use super::{
    claims::NameClaims,
    directory::Directory,
    limits::Cores,
    loader::Loader,
    manifests::Manifests,
    open::Opener,
    origin::VmOrigin,
    packs::PackStore,
    replicate::Replicator,
    wire::{Call, ManifestCall, StatesAnswer, StatesCall},
    working_sets::WorkingSets,
};
use crate::{
    NodeName,
    types::Asker,
    vm_state::{Fault, error::Result, format::ChunkId},
};

/// The most chunks in one call: those of a window.
const MAX_WANTED: usize = 4096;

pub(super) struct StatesService {
    pub(super) loader: Arc<Loader>,
    pub(super) directory: Arc<Directory>,
    pub(super) manifests: Arc<Manifests>,
    pub(super) packs: Arc<PackStore>,
    pub(super) origin: Arc<VmOrigin>,
    pub(super) claims: Arc<NameClaims>,
    pub(super) replicator: Arc<Replicator>,
    pub(super) working_sets: Arc<WorkingSets>,
    pub(super) opener: Arc<Opener>,
    pub(super) cores: Cores,
}

impl StatesService {
    pub(super) async fn answer(&self, asker: &NodeName, call: Bytes) -> Bytes {
        let answer = match StatesCall::decode(call).ok().and_then(|decoded| decoded.call) {
            Some(call) => self.serve(asker, call).await,
            None => {
                Err(Fault::Invalid.because("the call is of a kind that this node does not know"))
            }
        };
        answer.unwrap_or_else(StatesAnswer::failure).encode_to_vec().into()
    }

    async fn serve(&self, asker: &NodeName, call: Call) -> Result<StatesAnswer> {
        self.loader.load().await?;
        let mut answer = StatesAnswer::default();
        match call {
            Call::Sync(call) => answer.listing = self.directory.answer_sync(call).await?,
            Call::Manifest(call) => answer.data.push(self.manifest(call).await?),
            Call::Chunks(ids) => answer.data = self.frames(asker, ids).await?,
            Call::Download(range) => {
                let (bytes, backhaul) = self.origin.fetch_here(&range).await?;
                answer.data.push(bytes);
                answer.backhaul = backhaul;
            }
            Call::Claim(record) => self.claims.claim_here(&record)?,
            Call::Hold(record) => self.replicator.copy_for(&record, asker).await?,
            Call::GetWorkingSet(id) => answer.working_set = self.working_sets.get(&id).await,
            Call::PutWorkingSet(set) => self.working_sets.keep(set).await?,
            Call::ListOpen(_) => answer.open = self.opener.open_here(),
        }
        Ok(answer)
    }

    async fn manifest(&self, ManifestCall { id, base }: ManifestCall) -> Result<Bytes> {
        let missing = || Fault::NotFound.because("it does not have the manifest");
        let manifest = self.manifests.get(&id).await.ok_or_else(missing)?;
        let base = self.manifests.get(&base).await;
        self.cores.run(move || Ok(manifest.encode(base.as_deref()).into())).await
    }

    async fn frames(&self, asker: &NodeName, ids: Vec<u8>) -> Result<Vec<Bytes>> {
        if self.packs.is_empty() {
            return Ok(Vec::new());
        }
        let asker = Asker::Peer(xxh3_64(asker.as_str().as_bytes()) as u8);
        let packs = self.packs.clone();
        let read = move || Ok(packs.frames_with(ChunkId::split(&ids).take(MAX_WANTED), asker));
        self.cores.run(read).await
    }
}

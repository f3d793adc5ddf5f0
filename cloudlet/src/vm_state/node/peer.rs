//! What nodes ask of each other about VM states.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::Mutex;
use prost::Message;
use tokio::time::{Instant, timeout};
use xxhash_rust::xxh3::xxh3_64;

use super::{
    States,
    cloud::Wish,
    record::Record,
    registry::{MAX_STATES, taken},
    site::Listing,
};
use crate::{
    NodeName,
    types::Asker,
    vm_state::{Fault, StateError, error::Result, format::ChunkId},
};

/// The most chunks in one call: those of a window.
const MAX_WANTED: usize = 4096;

/// For a peer that answers probes. A copy may take any time.
const PATIENCE: Duration = Duration::from_secs(120);

/// For how long a push that is making its copies has its name to itself.
const CLAIM_FOR: Duration = Duration::from_secs(30);

#[derive(Message)]
struct Envelope {
    #[prost(oneof = "Call", tags = "1, 2, 3, 4, 5, 6")]
    call: Option<Call>,
}

#[derive(Clone, PartialEq, prost::Oneof)]
pub(super) enum Call {
    /// Take this news, and send your listing.
    #[prost(message, tag = "1")]
    Sync(Sync),
    #[prost(message, tag = "2")]
    Manifest(ManifestWanted),
    /// Send frames with those of these chunks that you have.
    #[prost(bytes, tag = "3")]
    Chunks(Vec<u8>),
    /// Fetch this from the VM origin, once for the site.
    #[prost(message, tag = "4")]
    Cloud(Wish),
    /// As the home of this state's name, refuse it to other pushes.
    #[prost(message, tag = "5")]
    Claim(Record),
    /// Make a durable copy of this state. The caller has it.
    #[prost(message, tag = "6")]
    Hold(Record),
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Sync {
    /// The version of the callee's listing that the caller has.
    #[prost(fixed64, optional, tag = "1")]
    pub(super) known: Option<u64>,
    #[prost(message, repeated, tag = "2")]
    pub(super) records: Vec<Record>,
    /// The serials of states from the cloud whose copies are to go.
    #[prost(fixed64, repeated, tag = "3")]
    pub(super) dropped: Vec<u64>,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct ManifestWanted {
    #[prost(bytes = "vec", tag = "1")]
    pub(super) id: Vec<u8>,
    /// One that the caller has. The answer is relative to it, if the callee has it too.
    #[prost(bytes = "vec", tag = "2")]
    pub(super) base: Vec<u8>,
}

#[derive(Message)]
pub(super) struct Answer {
    #[prost(enumeration = "Fault", optional, tag = "1")]
    fault: Option<i32>,
    #[prost(string, tag = "2")]
    cause: String,
    /// Absent if the caller has this version.
    #[prost(message, optional, tag = "3")]
    pub(super) listing: Option<Listing>,
    /// Frames, or else one manifest or one reply from the cloud.
    #[prost(bytes = "bytes", repeated, tag = "4")]
    pub(super) data: Vec<Bytes>,
    /// The bytes that crossed the backhaul for this call.
    #[prost(uint64, tag = "5")]
    pub(super) backhaul: u64,
}

/// The names that pushes have lately claimed at this node, their home.
#[derive(Default)]
pub(super) struct Claims(Mutex<HashMap<String, (Record, Instant)>>);

impl States {
    /// Answers a call from the peer `asker`.
    pub async fn answer(self: &Arc<Self>, asker: &NodeName, call: Bytes) -> Bytes {
        let answer = match Envelope::decode(call).ok().and_then(|envelope| envelope.call) {
            Some(call) => self.serve(asker, call).await,
            None => {
                Err(Fault::Invalid.because("the call is of a kind that this node does not know"))
            }
        };
        let failure = |error: StateError| Answer {
            fault: Some(error.fault().into()),
            cause: error.to_string(),
            ..Answer::default()
        };
        answer.unwrap_or_else(failure).encode_to_vec().into()
    }

    /// Has `peer` answer a call. Its errors name it.
    pub(super) async fn call(&self, peer: &NodeName, call: Call) -> Result<Answer> {
        let patience = if matches!(call, Call::Hold(_)) { Duration::MAX } else { PATIENCE };
        let call = Envelope { call: Some(call) }.encode_to_vec().into();
        let answer = match timeout(patience, self.host.peers.call_states(peer, call)).await {
            Ok(Ok(bytes)) => {
                Answer::decode(bytes).map_err(|error| Fault::Unavailable.because(error))
            }
            Ok(Err(error)) => Err(Fault::Unavailable.because(error)),
            Err(_) => Err(Fault::Unavailable.because("the peer takes too long")),
        };
        let checked = answer.and_then(|answer| match answer.fault {
            Some(_) => Err(answer.fault().because(answer.cause)),
            None => Ok(answer),
        });
        checked.map_err(|error| error.at(peer))
    }

    async fn serve(self: &Arc<Self>, asker: &NodeName, call: Call) -> Result<Answer> {
        self.ready().await?;
        let mut answer = Answer::default();
        match call {
            Call::Sync(news) => {
                let known = news.known;
                self.hear(news).await?;
                let version = self.registry.version();
                answer.listing = (known != Some(version))
                    .then(|| Listing { version, entries: self.registry.all() });
            }
            Call::Manifest(ManifestWanted { id, base }) => {
                let missing = || Fault::NotFound.because("it does not have the manifest");
                let manifest = self.own_manifest(&id).await.ok_or_else(missing)?;
                let base = self.own_manifest(&base).await;
                answer.data.push(
                    self.on_core(move |_| Ok(manifest.encode(base.as_deref()).into())).await?,
                );
            }
            Call::Chunks(_) if self.shelf.is_empty() => {}
            Call::Chunks(ids) => {
                let asker = Asker::Peer(xxh3_64(asker.as_str().as_bytes()) as u8);
                let read = move |states: &Self| {
                    Ok(states.shelf.frames_with(ChunkId::split(&ids).take(MAX_WANTED), asker))
                };
                answer.data = self.on_core(read).await?;
            }
            Call::Cloud(wish) => {
                let (bytes, backhaul) = self.fetch_here(&wish).await?;
                (answer.data, answer.backhaul) = (vec![bytes], backhaul);
            }
            Call::Claim(record) => self.claim_here(&record)?,
            Call::Hold(record) => self.copy_here(&record, Some(asker)).await?,
        }
        Ok(answer)
    }

    pub(super) fn claim_here(&self, record: &Record) -> Result<()> {
        let mut claims = self.claims.0.lock();
        // Once the registry knows of a state, that decides.
        claims.retain(|_, (claimed, at)| {
            at.elapsed() < CLAIM_FOR && self.registry.get(claimed.serial()).is_none()
        });
        if self.registry.is_taken(record) {
            return Err(taken(record));
        }
        if claims.get(&record.name).is_some_and(|(other, _)| !other.has_contents_of(record)) {
            let why = format!(
                "another push of {} is under way, or has failed in the last 30 s",
                record.name
            );
            return Err(Fault::Exists.because(why));
        }
        if claims.len() < MAX_STATES {
            claims.insert(record.name.clone(), (record.clone(), Instant::now()));
        }
        Ok(())
    }
}

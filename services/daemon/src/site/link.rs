//! The connection to one peer: whether it answers, its digest and its purges.
//!
//! SWIM takes seconds to declare a node dead, and a request cannot wait for that. So a peer that
//! misses one acknowledgement counts as silent at once, until it answers a probe.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use bytes::Bytes;
use cloudlet_core::{ByteSize, Cache, DigestUpdate, Member, PeerError};
use cloudlet_proto::peer::v1::{
    AskDictionaryRequest, DigestPiece, ExchangeRequest, StatesRequest, WatchDigestRequest,
    object_service_client::ObjectServiceClient, purge_service_client::PurgeServiceClient,
    uplink_service_client::UplinkServiceClient, watch_digest_response::Update,
};
use parking_lot::RwLock;
use tokio::{
    sync::{Mutex, watch},
    time::{Instant, sleep, timeout},
};
use tonic::{Code, Status, transport::Channel};

use super::{ClientAddresses, Site, identity::Identity, membership::SwimInbox, tls::PeerTls};
use crate::{settings::Address, wire};

pub(super) const PROBE_TIMEOUT: Duration = Duration::from_secs(3);
const PROBE_SILENT_EVERY: Duration = Duration::from_millis(200);

/// How long a peer that answers probes may take to get purges onto its disk.
const EXCHANGE_TIMEOUT: Duration = Duration::from_secs(10);

/// The longest dictionary, with room to spare.
const MAX_DICTIONARY_ANSWER: usize = 9 << 20;

/// The largest manifest of a VM state, with room to spare.
const MAX_STATES_ANSWER: usize = 288 << 20;

pub(super) struct PeerLink {
    pub(super) identity: Identity,
    pub(super) member: Member,
    /// Known once the peer has answered a probe.
    pub(super) for_clients: OnceLock<ClientAddresses>,
    tls: PeerTls,
    address: Address,
    channels: RwLock<Channels>,
    silent: watch::Sender<bool>,
    /// When a probe was last answered. Held during one, so that all who wait share it.
    answered: Mutex<Instant>,
}

struct Channels {
    /// For probes, gossip and purges, which must not queue behind bodies.
    control: Channel,
    objects: Channel,
}

impl Channels {
    fn new(tls: &PeerTls, address: &Address) -> Self {
        Self { control: tls.channel(address), objects: tls.channel(address) }
    }
}

impl PeerLink {
    /// `None` if the identity is malformed.
    pub(super) fn new(identity: Identity, tls: &PeerTls) -> Option<Self> {
        let address = identity.address.parse().ok()?;
        Some(Self {
            member: Member::new(identity.name.parse().ok()?, ByteSize::new(identity.capacity)),
            identity,
            for_clients: OnceLock::new(),
            channels: Channels::new(tls, &address).into(),
            tls: tls.clone(),
            address,
            silent: watch::Sender::new(false),
            answered: Mutex::new(Instant::now()),
        })
    }

    pub(super) fn control(&self) -> Channel {
        self.channels.read().control.clone()
    }

    pub(super) fn objects(&self) -> ObjectServiceClient<Channel> {
        ObjectServiceClient::new(self.bulk())
    }

    pub(super) fn bulk(&self) -> Channel {
        self.channels.read().objects.clone()
    }

    pub(super) fn is_silent(&self) -> bool {
        *self.silent.borrow()
    }

    /// True if that is news.
    pub(super) fn set_silent(&self, silent: bool) -> bool {
        self.silent.send_if_modified(|was| std::mem::replace(was, silent) != silent)
    }

    /// Returns once the peer fails to answer a probe in time. While a request waits on a peer,
    /// this tells a slow origin behind it from a peer that has frozen.
    pub(super) async fn stops_answering(&self, site: &Site) {
        loop {
            sleep(site.peer_timeout / 4).await;
            let mut answered = self.answered.lock().await;
            if answered.elapsed() < site.peer_timeout / 4 {
                continue;
            }
            if self.is_silent() || Identity::of(self.control(), site.peer_timeout).await.is_err() {
                return site.set_silent(self, true);
            }
            *answered = Instant::now();
        }
    }

    /// The same for a call that can fill the link, so that probes are late. It is given up only if
    /// the peer then stays silent.
    pub(super) async fn is_gone(&self, site: &Site) {
        loop {
            self.stops_answering(site).await;
            if Identity::of(self.control(), PROBE_TIMEOUT).await.is_err() {
                break;
            }
            site.set_silent(self, false);
        }
    }

    pub(super) async fn exchange(&self, site: &Site, exchange: Bytes) -> Result<Bytes, PeerError> {
        let mut client = PurgeServiceClient::new(self.control());
        let call = client.exchange(ExchangeRequest { asker: site.me.to_string(), exchange });
        let answer = tokio::select! {
            answer = timeout(EXCHANGE_TIMEOUT, call) => answer,
            () = self.stops_answering(site) => return Err(PeerError::Silent),
        };
        match answer.map(|answer| answer.map(tonic::Response::into_inner)) {
            Ok(Ok(answer)) if answer.name == self.identity.name => Ok(answer.exchange),
            Ok(Err(status)) => Err(self.failed(site, &status)),
            _ => {
                site.set_silent(self, true);
                Err(PeerError::Silent)
            }
        }
    }

    pub(super) async fn call_states(&self, site: &Site, call: Bytes) -> Result<Bytes, PeerError> {
        let mut client = self.objects().max_decoding_message_size(MAX_STATES_ANSWER);
        tokio::select! {
            answer = client.states(StatesRequest { asker: site.me.to_string(), call }) => {
                answer.map(|answer| answer.into_inner().answer).map_err(|status| self.failed(site, &status))
            }
            () = self.is_gone(site) => Err(PeerError::Silent),
        }
    }

    pub(super) async fn call_dictionaries(
        &self,
        site: &Site,
        call: Bytes,
    ) -> Result<Bytes, PeerError> {
        let mut client =
            UplinkServiceClient::new(self.bulk()).max_decoding_message_size(MAX_DICTIONARY_ANSWER);
        let call = timeout(EXCHANGE_TIMEOUT, client.ask_dictionary(AskDictionaryRequest { call }));
        let answer = tokio::select! {
            answer = call => answer.map_err(|_| PeerError::Silent)?,
            () = self.stops_answering(site) => return Err(PeerError::Silent),
        };
        answer.map(|answer| answer.into_inner().answer).map_err(|status| self.failed(site, &status))
    }

    pub(super) fn failed(&self, site: &Site, status: &Status) -> PeerError {
        if !wire::is_broken_connection(status) {
            return PeerError::Failed(wire::error(status));
        }
        site.set_silent(self, true);
        PeerError::Silent
    }

    /// Probes the peer while it is silent, and follows it while it is not. For ever.
    pub(super) async fn run(self: Arc<Self>, site: Arc<Site>, cache: Arc<Cache>, inbox: SwimInbox) {
        tokio::join!(
            self.follow_purges(&site, &cache),
            self.probe_and_follow(&site, &cache, &inbox)
        );
    }

    /// New purges are pushed to peers. Comparing the logs catches those that were missed, and
    /// confirms that none is missing.
    async fn follow_purges(&self, site: &Site, cache: &Cache) {
        let mut silent = self.silent.subscribe();
        loop {
            let is_in_step = cache.sync_with(&self.member.name).await;
            if is_in_step {
                _ = timeout(site.idle_pause(), silent.changed()).await;
            }
            if !is_in_step || self.is_silent() {
                sleep(PROBE_SILENT_EVERY).await;
            }
            _ = silent.wait_for(|&silent| !silent).await;
        }
    }

    async fn probe_and_follow(&self, site: &Site, cache: &Cache, inbox: &SwimInbox) {
        let mut silent = self.silent.subscribe();
        loop {
            if self.is_silent() {
                self.reconnect();
            }
            let hello = Identity::with_client_addresses(self.control(), PROBE_TIMEOUT).await;
            let (found, for_clients) = hello.ok().unzip();
            if let Some(addresses) = for_clients.filter(|_| found.as_ref() == Some(&self.identity))
            {
                _ = self.for_clients.set(addresses);
            }
            site.set_silent(
                self,
                found.as_ref().is_none_or(|found| found.name != self.identity.name),
            );
            if let Some(successor) = found.filter(|found| *found != self.identity) {
                inbox.announce_to(successor);
            }
            tokio::select! {
                biased;
                // Reconnect before the pause. If only one connection has died, a probe on the other
                // may end the silence meanwhile, and the dead one would then never be replaced.
                _ = silent.wait_for(|&silent| silent) => self.reconnect(),
                () = self.follow_digest(site, cache) => {}
            }
            sleep(PROBE_SILENT_EVERY).await;
        }
    }

    /// A peer may seem silent only because a connection has died, which the keep-alive takes long
    /// to notice.
    fn reconnect(&self) {
        *self.channels.write() = Channels::new(&self.tls, &self.address);
    }

    /// Returns when the peer is due for a probe. That is when its digest stream ends, as it does if
    /// the peer restarts, or after a pause if there is no such stream.
    async fn follow_digest(&self, site: &Site, cache: &Cache) {
        let Some(mut follower) = cache.follow_digest(self.member.name.clone()) else {
            return sleep(2 * site.idle_pause()).await;
        };
        let follow = async {
            let mut updates =
                self.objects().watch_digest(WatchDigestRequest {}).await?.into_inner();
            while let Some(message) = updates.message().await? {
                let update = match message.update {
                    Some(Update::Piece(DigestPiece { total, offset, data })) => {
                        DigestUpdate::Piece { total, offset, data }
                    }
                    Some(Update::Added(keys)) => DigestUpdate::Added(keys.hashes),
                    Some(Update::Removed(keys)) => DigestUpdate::Removed(keys.hashes),
                    None => continue,
                };
                follower.apply(update).map_err(wire::invalid)?;
            }
            Ok::<_, Status>(())
        };
        if let Err(status) = follow.await {
            drop(follower);
            tracing::debug!(peer = %self.member.name, cause = status.message(), "no digest");
            if matches!(status.code(), Code::FailedPrecondition | Code::InvalidArgument) {
                sleep(2 * site.idle_pause()).await;
            }
        }
    }
}

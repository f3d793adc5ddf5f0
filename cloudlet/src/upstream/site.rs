//! The site as one node sees it: which peers are there, which should have an object, and asking them.

use std::sync::Arc;

use bytes::Bytes;
use cloudlet_http::range::content_length;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Answer, Ask, PeerError, Peers, provenance, receipt};
use crate::{
    Body, ByteStream, Error, Member, NodeName, Reply, Request,
    consistency::{
        Head,
        purge::{Mark, Purges},
        with_digest_check,
    },
    discovery::{Discovery, Leads, home},
    limits::{Loss, SMALL_BODY, TransferMemory, shelved},
    types::{KeyHash, SLICE},
};

/// What a peer may send ahead of its reader, with the message that is being decoded.
const PEER_BUFFERS: u64 = 768 * 1024;

pub(crate) struct Site {
    me: Member,
    peers: Arc<dyn Peers>,
    discovery: Arc<Discovery>,
    purges: Arc<Purges>,
    memory: Arc<TransferMemory>,
}

impl Site {
    pub(crate) fn new(
        me: Member,
        peers: Arc<dyn Peers>,
        discovery: Arc<Discovery>,
        purges: Arc<Purges>,
        memory: Arc<TransferMemory>,
    ) -> Self {
        Self { me, peers, discovery, purges, memory }
    }

    pub(crate) fn me(&self) -> &Member {
        &self.me
    }

    pub(crate) fn reachable(&self) -> Arc<[Member]> {
        self.peers.reachable()
    }

    /// The peer that fetches `key` for the site, unless this node does.
    pub(crate) fn home(&self, key: KeyHash) -> Option<NodeName> {
        home(key, &self.me, &self.reachable()).map(|home| home.name.clone())
    }

    /// Every node: the home of `key`, then the home if that were gone, and so on.
    pub(crate) fn homes(&self, key: KeyHash) -> Vec<NodeName> {
        let mut rest: Vec<_> = self.reachable().iter().chain([&self.me]).cloned().collect();
        let next = || {
            let (first, others) = rest.split_first()?;
            let name = home(key, first, others).unwrap_or(first).name.clone();
            rest.retain(|member| member.name != name);
            Some(name)
        };
        std::iter::from_fn(next).collect()
    }

    /// The peer that revalidates this node's copy of `key` for the site, unless this node does.
    /// That is the home. If the home has no copy, the holders choose one among themselves.
    pub(crate) fn validator(&self, key: KeyHash) -> Option<NodeName> {
        let peers = self.reachable();
        let first = home(key, &self.me, &peers)?;
        let leads = self.discovery.leads(key, &peers);
        if leads.unknown.contains(&first.name) {
            return Some(first.name.clone());
        }
        let holders = peers.iter().filter(|peer| leads.likely.contains(&peer.name));
        home(key, &self.me, &holders.cloned().collect::<Vec<_>>()).map(|peer| peer.name.clone())
    }

    /// The peers that may hold `key`.
    pub(crate) fn leads(&self, key: KeyHash) -> Leads {
        self.discovery.leads(key, &self.reachable())
    }

    /// Whether a peer holds `key`, or `None` if digests are missing that would tell.
    pub(crate) fn is_held(&self, key: KeyHash) -> Option<bool> {
        self.discovery.is_held(key, &self.reachable())
    }

    /// Remembers, as the home of `key`, that `holder` has been sent a copy.
    pub(crate) fn note_holder(&self, key: KeyHash, holder: &NodeName) {
        self.discovery.note_holder(key, holder);
    }

    /// Whether the object is too large for this node, which has peers to spread it over.
    pub(crate) fn must_spread(&self, head: &Head) -> bool {
        exceeds(head, self.me.capacity.bytes()) && !self.reachable().is_empty()
    }

    /// Whether the object is too large for some node, which may then have spread it.
    pub(crate) fn may_be_spread(&self, head: &Head) -> bool {
        let smallest_peer = || {
            let peers = self.reachable();
            peers.iter().map(|peer| peer.capacity.bytes()).filter(|&bytes| bytes > 0).min()
        };
        head.length > Some(SLICE)
            && (self.must_spread(head) || smallest_peer().is_some_and(|size| exceeds(head, size)))
    }

    /// The nodes that should have one slice of a spread object: its keeper, then the keeper if
    /// that were full, and so on.
    pub(crate) fn keepers_of(&self, key: KeyHash, number: u64) -> Vec<NodeName> {
        self.homes(KeyHash(xxh3_64_with_seed(&number.to_le_bytes(), key.0)))
    }

    /// Asks a peer about an object.
    ///
    /// The peer may not have heard of a recent purge. So its reply says which purges it had
    /// applied, and is discarded if one that it lacked, up to `mark`, covers the object.
    pub(crate) async fn ask(
        &self,
        peer: &NodeName,
        ask: Ask,
        request: &Request,
        mark: Mark,
    ) -> Result<Answer, PeerError> {
        let stale_reason = ask.stale_reason();
        let mut reply = match self.peers.ask(peer, ask, request).await? {
            Answer::Reply(reply) => reply,
            other => return Ok(other),
        };
        let told = provenance::take(&mut reply, stale_reason);
        if !self.purges.were_heeded(&told.heeded, mark, &request.key, &reply.headers) {
            return Err(PeerError::Failed(Error::Peer("the peer lags behind a purge".into())));
        }
        if !provenance::may_answer(&mut reply, &told, request) {
            return Err(PeerError::Failed(Error::Peer("the copy may be another user's".into())));
        }
        let reply = with_digest_check(reply);
        Ok(Answer::Reply(receipt::on_delivery(reply, &self.peers, peer, request, told.is_relayed)))
    }

    /// A peer's `body` of so many bytes, whose buffers count against the budget while it is unread.
    pub(crate) fn budgeted(&self, body: ByteStream, length: Option<u64>, loss: Loss) -> ByteStream {
        let held = length.map_or(PEER_BUFFERS, |length| length.min(PEER_BUFFERS));
        if held <= SMALL_BODY { body } else { shelved(body, &self.memory, loss, held) }
    }

    /// A peer's `reply` that goes to a client without a fill.
    pub(crate) fn passed_on(&self, reply: Reply) -> Reply {
        let length = content_length(&reply.headers);
        let body = self.budgeted(reply.body.into_stream(), length, Loss::Fails);
        Reply { body: Body::Stream(body), ..reply }
    }

    /// Sends a peer one slice to keep. False if it does not.
    pub(crate) async fn hand_over(
        &self,
        peer: &NodeName,
        request: &Request,
        parcel: Bytes,
    ) -> bool {
        let answer = self.peers.ask(peer, Ask::Store { parcel }, request).await;
        matches!(answer, Ok(Answer::Holders(named)) if !named.is_empty())
    }

    pub(crate) async fn call_dictionaries(
        &self,
        peer: &NodeName,
        call: Bytes,
    ) -> Result<Bytes, PeerError> {
        self.peers.call_dictionaries(peer, call).await
    }

    /// Sends a peer a message of the purge exchange.
    pub(crate) async fn exchange(&self, peer: &NodeName, call: Bytes) -> Result<Bytes, PeerError> {
        self.peers.exchange(peer, call).await
    }
}

/// Slices can be kept apart only if a validator proves that they belong together.
fn exceeds(head: &Head, capacity: u64) -> bool {
    // The head and the slices' bookkeeping need room too.
    head.is_resumable()
        && head.length.is_some_and(|length| length > SLICE && length + length / 128 > capacity)
}

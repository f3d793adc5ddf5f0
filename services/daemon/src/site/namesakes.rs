//! Keeps two running nodes from having one name. A purge would reach only one of them, and yet be
//! reported as complete.
//!
//! A name does move to another address, when a node is replaced. So a claim is refused only by a
//! node that still answers under that name.
//!
//! Two claims can cross, and are out of date when they arrive. If each node judged the other's, both
//! might give way. So the node with the lower address decides for the two, and stands by its word.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::Duration,
};

use cloudlet_proto::peer::v1::{
    ClaimNameRequest, ClaimNameResponse, roster_service_client::RosterServiceClient,
};
use parking_lot::Mutex;
use tokio::{
    sync::{SetOnce, watch},
    time::timeout,
};
use tonic::{Code, Status, transport::Channel};

use super::{Site, identity::Identity, link::PROBE_TIMEOUT, membership::SwimInbox, tls::PeerTls};

/// How long the other node of a name may take to answer. A successor waits that long to join.
const RIVAL_TIMEOUT: Duration = Duration::from_secs(1);

/// Two nodes that have joined within this time count as having joined together, since the time in
/// a claim is a little old when it arrives.
const TOGETHER_MILLIS: u64 = 2000;

/// As many as a roster has members.
const MAX_CLAIMS: usize = 256;

pub(super) struct Namesakes {
    me: watch::Receiver<Identity>,
    site: Arc<Site>,
    tls: PeerTls,
    inbox: SwimInbox,
    /// The address of each name's last claim. Two that join at once are in no list of members yet.
    claims: Mutex<HashMap<String, String>>,
    /// The addresses of the namesakes that this node has refused.
    refused: Mutex<HashSet<String>>,
    /// Why this node may not be in the site.
    pub(super) refusal: SetOnce<String>,
}

impl Namesakes {
    pub(super) fn new(
        me: watch::Receiver<Identity>,
        site: Arc<Site>,
        tls: PeerTls,
        inbox: SwimInbox,
    ) -> Self {
        let (claims, refused, refusal) = Default::default();
        Self { me, site, tls, inbox, claims, refused, refusal }
    }

    /// Claims this node's name at the node that is `found` behind `channel`. False if it is refused.
    pub(super) async fn claim_at(&self, channel: Channel, found: &Identity) -> bool {
        let claim = self.own_claim();
        let verdict = match ask(channel, claim.clone(), PROBE_TIMEOUT).await {
            Ok(verdict) => verdict,
            Err(status) if found.name == claim.name => undecided(&status, &claim, &found.address),
            Err(_) => Verdict::Unopposed,
        };
        match verdict {
            Verdict::Unopposed => {}
            Verdict::Yielded { generation } => self.inbox.supersede(generation),
            Verdict::Refused { holder } if self.refused.lock().contains(&holder) => {}
            Verdict::Refused { holder } => self.give_way_to(&holder),
        }
        !self.refusal.initialized()
    }

    pub(super) async fn judge(&self, claim: ClaimNameRequest) -> Verdict {
        let own = self.own_claim();
        if claim.name != own.name && !claim.passed_on {
            return self.pass_on(claim).await;
        }
        if claim.name != own.name || claim.address == own.address {
            return Verdict::Unopposed;
        }
        if own.address < claim.address {
            self.decide(&own, &claim);
        } else if !self.refusal.initialized() {
            let has_answered = self.defer_to(&claim.address, own.clone()).await;
            if !has_answered && outranks(&claim, &own) {
                return Verdict::Unopposed;
            }
        }
        if self.refusal.initialized() {
            return Verdict::Yielded { generation: self.me.borrow().generation };
        }
        self.inbox.supersede(claim.generation);
        Verdict::Refused { holder: own.address }
    }

    fn decide(&self, own: &ClaimNameRequest, rival: &ClaimNameRequest) {
        let mut refused = self.refused.lock();
        if outranks(rival, own) && !refused.contains(&rival.address) {
            return self.give_way_to(&rival.address);
        }
        if refused.len() >= MAX_CLAIMS {
            refused.clear();
        }
        refused.insert(rival.address.clone());
    }

    /// Has `rival` decide. False if it does not answer in time.
    async fn defer_to(&self, rival: &str, own: ClaimNameRequest) -> bool {
        let Ok(address) = rival.parse() else { return false };
        let verdict = ask(self.tls.channel(&address), own, RIVAL_TIMEOUT / 2).await;
        if let Ok(Verdict::Refused { holder }) = &verdict {
            self.give_way_to(holder);
        }
        verdict.is_ok()
    }

    async fn pass_on(&self, claim: ClaimNameRequest) -> Verdict {
        let mut yielded = None;
        for rival in self.rivals_of(&claim) {
            let Ok(address) = rival.parse() else { continue };
            let channel = self.tls.channel(&address);
            let found = Identity::of(channel.clone(), RIVAL_TIMEOUT).await;
            // A successor may answer at the old address too, if that is a host name.
            if !found.is_ok_and(|found| found.name == claim.name && found.address != claim.address)
            {
                continue;
            }
            let ClaimNameRequest { name, address, .. } = &claim;
            tracing::warn!(
                ?rival,
                ?address,
                "two nodes are named {name}; give each its own --name"
            );
            let passed_on = ClaimNameRequest { passed_on: true, ..claim.clone() };
            let verdict = ask(channel, passed_on, RIVAL_TIMEOUT).await;
            match verdict.unwrap_or_else(|status| undecided(&status, &claim, &rival)) {
                Verdict::Unopposed => {}
                Verdict::Yielded { generation } => yielded = yielded.max(Some(generation)),
                refused @ Verdict::Refused { .. } => {
                    self.claims.lock().insert(claim.name, rival);
                    return refused;
                }
            }
        }
        yielded.map_or(Verdict::Unopposed, |generation| Verdict::Yielded { generation })
    }

    /// The other addresses at which the name has been seen. The claim takes the place of the last.
    fn rivals_of(&self, claim: &ClaimNameRequest) -> Vec<String> {
        let links = self.site.links().into_iter().filter(|link| link.identity.name == claim.name);
        let mut rivals: Vec<_> = links.map(|link| link.identity.address.clone()).collect();
        let mut claims = self.claims.lock();
        if claims.len() >= MAX_CLAIMS {
            claims.clear();
        }
        rivals.extend(claims.insert(claim.name.clone(), claim.address.clone()));
        rivals.dedup();
        rivals.retain(|address| *address != claim.address);
        rivals
    }

    fn own_claim(&self) -> ClaimNameRequest {
        let Identity { name, address, generation, .. } = self.me.borrow().clone();
        let in_site_millis = self.site.has_had_peers_for().map(|time| time.as_millis() as u64);
        ClaimNameRequest { name, address, generation, in_site_millis, passed_on: false }
    }

    fn give_way_to(&self, holder: &str) {
        let name = &self.site.me;
        let why = format!(
            "the node at {holder} is also named {name}, and was in the site first; give each its own --name"
        );
        if self.refusal.set(why.clone()).is_ok() {
            tracing::error!("refused entry to the site: {why}");
            self.inbox.withdraw();
        }
    }
}

/// What becomes of a claim.
pub(super) enum Verdict {
    Unopposed,
    /// A namesake has given way. SWIM gives a name to the greater generation, so the claimant
    /// needs one above this.
    Yielded {
        generation: u64,
    },
    /// The node at this address keeps the name.
    Refused {
        holder: String,
    },
}

impl From<Verdict> for ClaimNameResponse {
    fn from(verdict: Verdict) -> Self {
        match verdict {
            Verdict::Unopposed => Self::default(),
            Verdict::Yielded { generation } => {
                Self { yielded: Some(generation), ..Self::default() }
            }
            Verdict::Refused { holder } => Self { holder, yielded: None },
        }
    }
}

async fn ask(
    channel: Channel,
    claim: ClaimNameRequest,
    within: Duration,
) -> Result<Verdict, Status> {
    let mut client = RosterServiceClient::new(channel);
    let answer = timeout(within, client.claim_name(claim)).await;
    let answer = answer.map_err(|_| Status::deadline_exceeded("no answer"))??.into_inner();
    Ok(match answer {
        ClaimNameResponse { holder, .. } if !holder.is_empty() => Verdict::Refused { holder },
        ClaimNameResponse { yielded: Some(generation), .. } => Verdict::Yielded { generation },
        _ => Verdict::Unopposed,
    })
}

/// A namesake of version 0.1.0 cannot decide. It keeps the name against a node that is not in yet.
fn undecided(status: &Status, claim: &ClaimNameRequest, namesake: &str) -> Verdict {
    if status.code() == Code::Unimplemented && claim.in_site_millis.is_none() {
        Verdict::Refused { holder: namesake.into() }
    } else {
        Verdict::Unopposed
    }
}

fn outranks(one: &ClaimNameRequest, other: &ClaimNameRequest) -> bool {
    match (one.in_site_millis, other.in_site_millis) {
        (Some(a), Some(b)) if a.abs_diff(b) > TOGETHER_MILLIS => a > b,
        (Some(_), None) => true,
        (None, Some(_)) => false,
        _ => (one.generation, &one.address) < (other.generation, &other.address),
    }
}

//! Finds the other nodes from `--join`, for as long as the node runs.
//!
//! Never giving up is what merges nodes that started together, and the halves of a healed partition.

use std::{
    collections::{BTreeMap, HashSet},
    net::SocketAddr,
    sync::Arc,
    time::Duration,
};

use cloudlet_core::Cache;
use futures_util::future::{join, join_all};
use tokio::time::sleep;

use super::{
    Site,
    identity::Identity,
    link::{PROBE_TIMEOUT, PeerLink},
    membership::SwimInbox,
    namesakes::Namesakes,
    tls::PeerTls,
};
use crate::{net::root_cause, settings::Address};

const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// The most records of one name that are tried.
const MAX_RECORDS: usize = 256;

pub(super) struct Joiner {
    pub(super) me: Identity,
    pub(super) site: Arc<Site>,
    pub(super) cache: Arc<Cache>,
    pub(super) tls: PeerTls,
    pub(super) inbox: SwimInbox,
    pub(super) namesakes: Arc<Namesakes>,
}

impl Joiner {
    pub(super) async fn run(self, seeds: Vec<Address>) {
        join(
            join_all(seeds.iter().map(|seed| self.keep_trying(seed))),
            self.contact_lost_members(),
        )
        .await;
    }

    /// Greets the members that have gone without a farewell, one at a time. SWIM gives up on them
    /// once it is alone, and the seeds may be among them.
    async fn contact_lost_members(&self) {
        let mut addresses = BTreeMap::new();
        for turn in 0_usize.. {
            sleep(LONGEST_PAUSE).await;
            let links = self.site.links();
            let roster = self.cache.roster();
            addresses.extend(
                links.iter().map(|link| (link.member.name.clone(), link.identity.address.clone())),
            );
            addresses.retain(|name, _| roster.contains(name));
            let lost = addresses
                .iter()
                .filter(|(name, _)| links.iter().all(|link| link.member.name != **name));
            let lost: Vec<Address> = lost.filter_map(|(_, address)| address.parse().ok()).collect();
            if let Some(at) = turn.checked_rem(lost.len()) {
                _ = self.greet(lost[at].clone()).await;
            }
        }
    }

    async fn keep_trying(&self, seed: &Address) {
        let mut pause = FIRST_PAUSE;
        let mut reported = HashSet::new();
        loop {
            let (host, port) = seed.host_and_port();
            let problems: HashSet<_> = match self.tls.names.resolve_anew(host).await {
                Ok(found) => {
                    let greet = |mut at: SocketAddr| {
                        at.set_port(port);
                        self.greet(at.into())
                    };
                    let greetings = join_all(found.into_iter().take(MAX_RECORDS).map(greet)).await;
                    greetings.into_iter().filter_map(Result::err).collect()
                }
                Err(error) => [format!("{seed}: {error}")].into(),
            };
            // Nodes that start together miss each other at first, which is not worth a warning.
            if pause == LONGEST_PAUSE {
                for problem in problems.difference(&reported) {
                    tracing::warn!("cannot join {problem}; will keep trying");
                }
                reported = problems;
            }
            sleep(pause).await;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }

    async fn greet(&self, address: Address) -> Result<(), String> {
        let members: Vec<_> = self.site.links().iter().map(|link| link.identity.clone()).collect();
        if members.iter().chain([&self.me]).any(|member| member.address == address.as_str()) {
            return Ok(());
        }
        let channel = self.tls.channel(&address);
        match Identity::of(channel.clone(), PROBE_TIMEOUT).await {
            Ok(found) if found.address == self.me.address || members.contains(&found) => Ok(()),
            Ok(found) => {
                // SWIM would give a member's name to any later node that has it too.
                let is_held = |it: &Arc<PeerLink>| {
                    it.identity.name == found.name && it.identity.address != found.address
                };
                if self.site.answering().any(|link| is_held(&link)) {
                    return Err(format!(
                        "{address}: that node has the name of the member {}",
                        found.name
                    ));
                }
                if self.namesakes.claim_at(channel, &found).await && found.name != self.me.name {
                    self.inbox.announce_to(found);
                }
                Ok(())
            }
            Err(status) => Err(match root_cause(&status).to_string() {
                cause if cause.contains("certificate") => {
                    format!("{address}: that node has another cluster key")
                }
                cause => format!("{address}: {cause}"),
            }),
        }
    }
}

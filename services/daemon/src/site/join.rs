//! Finds the other nodes from `--join`, for as long as the node runs.
//!
//! Never giving up is what merges nodes that started together, and the halves of a healed partition.

use std::{collections::HashSet, io, net::SocketAddr, sync::Arc, time::Duration};

use async_trait::async_trait;
use futures_util::future::join_all;
use tokio::time::{sleep, timeout};

use super::{Site, identity::Identity, link::PROBE_TIMEOUT, membership::Inbox, tls::Tls};
use crate::{config::Address, net::root_cause};

const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// The most records of one name that are tried.
const MAX_RECORDS: usize = 256;

/// Turns a name into addresses.
#[async_trait]
pub(crate) trait Resolver: Send + Sync + 'static {
    async fn resolve(&self, name: &Address) -> io::Result<Vec<SocketAddr>>;
}

/// The system's resolver.
pub(crate) struct Dns;

#[async_trait]
impl Resolver for Dns {
    async fn resolve(&self, name: &Address) -> io::Result<Vec<SocketAddr>> {
        Ok(tokio::net::lookup_host(name.as_str()).await?.take(MAX_RECORDS).collect())
    }
}

pub(super) struct Joiner {
    pub(super) me: Identity,
    pub(super) site: Arc<Site>,
    pub(super) tls: Tls,
    pub(super) inbox: Inbox,
    pub(super) resolver: Arc<dyn Resolver>,
}

impl Joiner {
    pub(super) async fn run(self, seeds: Vec<Address>) {
        join_all(seeds.iter().map(|seed| self.keep_trying(seed))).await;
    }

    async fn keep_trying(&self, seed: &Address) {
        let (mut pause, mut reported) = (FIRST_PAUSE, HashSet::new());
        loop {
            let problems: HashSet<_> =
                match timeout(PROBE_TIMEOUT, self.resolver.resolve(seed)).await {
                    Ok(Ok(found)) => {
                        let greetings =
                            join_all(found.into_iter().map(|at| self.greet(at.into()))).await;
                        greetings.into_iter().filter_map(Result::err).collect()
                    }
                    Ok(Err(error)) => [format!("{seed}: {error}")].into(),
                    Err(_) => [format!("{seed}: the name server does not answer")].into(),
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
        match Identity::of(self.tls.channel(&address), PROBE_TIMEOUT).await {
            Ok(found) if found.name != self.me.name => {
                if !members.contains(&found) {
                    self.inbox.announce_to(found);
                }
                Ok(())
            }
            Ok(myself) if myself.address == self.me.address => Ok(()),
            Ok(twin) => Err(format!(
                "{address}: that node is also named {}, so give each its own --name",
                twin.name
            )),
            Err(status) => Err(match root_cause(&status).to_string() {
                cause if cause.contains("certificate") => {
                    format!("{address}: that node has another cluster key")
                }
                cause => format!("{address}: {cause}"),
            }),
        }
    }
}

//! Runs SWIM, as the foca library has it, over the peer channel, and keeps a link to each member.

use std::{
    collections::HashMap,
    num::{NonZeroU32, NonZeroUsize},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use cloudlet_core::{Cache, limits::TransferMemory};
use cloudlet_proto::peer::v1::{GossipRequest, membership_service_client::MembershipServiceClient};
use foca::{AccumulatingRuntime, Foca, NoCustomBroadcast, PeriodicParams, PostcardCodec, Timer};
use rand::rngs::StdRng;
use tokio::{
    sync::{mpsc, watch},
    task::{JoinHandle, JoinSet},
    time::{sleep, timeout},
};
use tokio_util::task::AbortOnDropHandle;

use super::{
    PeerService, PeerTls, Site,
    identity::Identity,
    join::Joiner,
    link::{PROBE_TIMEOUT, PeerLink},
    namesakes::Namesakes,
    service,
};
use crate::{
    net::{self, Shutdown, socket::TcpListener},
    settings::Address,
};

const MAX_PACKET: NonZeroUsize = NonZeroUsize::new(32 * 1024).unwrap();

/// SWIM expects to lose packets, so those beyond this many are dropped, coming or going.
const MAX_WAITING: usize = 1024;

/// How long a leaving node waits for its farewells to be taken.
const FAREWELL: Duration = Duration::from_millis(500);

/// The node's membership of its site.
pub(crate) struct Membership {
    inbox: SwimInbox,
    namesakes: Arc<Namesakes>,
    swim: JoinHandle<()>,
}

/// Where this node answers its peers.
pub(crate) struct PeerPort {
    pub(crate) listener: TcpListener,
    /// What peers dial to reach the listener.
    pub(crate) address: Address,
    pub(crate) tls: PeerTls,
}

/// The way to reach the task that runs SWIM.
#[derive(Clone)]
pub(super) struct SwimInbox(mpsc::Sender<Input>);

enum Input {
    Packet(Bytes),
    AnnounceTo(Identity),
    /// A namesake with this generation has given way, and members may have heard of it.
    Supersede(u64),
    Leave,
    /// Stop without a word, which would be taken for the word of the name's rightful holder.
    Withdraw,
}

impl SwimInbox {
    pub(super) fn deliver(&self, packet: Bytes) {
        if packet.len() <= MAX_PACKET.get() {
            _ = self.0.try_send(Input::Packet(packet));
        }
    }

    pub(super) fn announce_to(&self, node: Identity) {
        _ = self.0.try_send(Input::AnnounceTo(node));
    }

    pub(super) fn supersede(&self, generation: u64) {
        _ = self.0.try_send(Input::Supersede(generation));
    }

    pub(super) fn withdraw(&self) {
        _ = self.0.try_send(Input::Withdraw);
    }
}

impl Membership {
    /// Has `peer_service` answer peers on `port`, and starts to look for `seeds`.
    pub(crate) fn start(
        site: Arc<Site>,
        cache: Arc<Cache>,
        port: PeerPort,
        peer_service: PeerService,
        seeds: Vec<Address>,
        memory: &Arc<TransferMemory>,
        shutdown: &Shutdown,
    ) -> Self {
        let PeerPort { listener, address, tls } = port;
        let member = cache.member();
        let me = Identity {
            name: member.name.to_string(),
            address: address.to_string(),
            generation: cache.generation(),
            capacity: member.capacity.bytes(),
        };
        let identity = watch::Sender::new(me.clone());
        let (inbox, inputs) = mpsc::channel(MAX_WAITING);
        let inbox = SwimInbox(inbox);

        let namesakes = Arc::new(Namesakes::new(
            identity.subscribe(),
            site.clone(),
            tls.clone(),
            inbox.clone(),
        ));
        let handler = service::handler(
            peer_service,
            site.clone(),
            identity.subscribe(),
            inbox.clone(),
            namesakes.clone(),
        );
        net::serve(
            listener,
            Some(tls.server.clone()),
            net::Clients::Peers,
            move |_| handler.clone(),
            memory,
            shutdown,
        );
        let joiner = Joiner {
            me: me.clone(),
            site: site.clone(),
            cache: cache.clone(),
            tls: tls.clone(),
            inbox: inbox.clone(),
            namesakes: namesakes.clone(),
        };
        shutdown.spawn_until(joiner.run(seeds));

        let swim = Swim {
            foca: Foca::new(me, config(), rand::make_rng(), PostcardCodec),
            effects: AccumulatingRuntime::new(),
            timers: JoinSet::new(),
            sends: JoinSet::new(),
            links: HashMap::new(),
            site,
            cache,
            inbox: inbox.clone(),
            namesakes: namesakes.clone(),
            identity,
            tls,
        };
        Self { inbox, namesakes, swim: tokio::spawn(swim.run(inputs)) }
    }

    /// Returns why this node may not be in the site, once that is so.
    pub(crate) async fn refused(&self) -> &str {
        self.namesakes.refusal.wait().await
    }

    pub(crate) fn is_refused(&self) -> bool {
        self.namesakes.refusal.initialized()
    }

    /// Tells the site that this node is going, so that nobody has to find out by a timeout.
    pub(crate) async fn leave(self) {
        _ = self.inbox.0.send(Input::Leave).await;
        _ = self.swim.await;
    }
}

fn config() -> foca::Config {
    let every = |seconds, members| {
        Some(PeriodicParams {
            frequency: Duration::from_secs(seconds),
            num_members: NonZeroUsize::new(members)?,
        })
    };
    foca::Config {
        max_packet_size: MAX_PACKET,
        suspect_to_down_after: Duration::from_secs(4),
        remove_down_after: Some(Duration::from_secs(10 * 60)),
        periodic_announce: every(10, 1),
        periodic_announce_to_down_members: every(5, 2),
        ..foca::Config::new_lan(const { NonZeroU32::new(64).unwrap() })
    }
}

struct Swim {
    foca: Foca<Identity, PostcardCodec, StdRng, NoCustomBroadcast>,
    effects: AccumulatingRuntime<Identity>,
    timers: JoinSet<Timer<Identity>>,
    sends: JoinSet<()>,
    /// By name, each with the task that runs it.
    links: HashMap<String, (Arc<PeerLink>, AbortOnDropHandle<()>)>,
    site: Arc<Site>,
    cache: Arc<Cache>,
    inbox: SwimInbox,
    namesakes: Arc<Namesakes>,
    identity: watch::Sender<Identity>,
    tls: PeerTls,
}

impl Swim {
    async fn run(mut self, mut inputs: mpsc::Receiver<Input>) {
        loop {
            let result = tokio::select! {
                input = inputs.recv() => match input {
                    Some(Input::Packet(packet)) => self.foca.handle_data(&packet, &mut self.effects),
                    Some(Input::AnnounceTo(node)) => self.foca.announce(node, &mut self.effects),
                    Some(Input::Supersede(generation)) => self.supersede(generation),
                    Some(Input::Leave) | None => break,
                    Some(Input::Withdraw) => return self.site.change(|links| links.clear()),
                },
                Some(Ok(timer)) = self.timers.join_next() => match self.is_refuted(&timer) {
                    true => continue,
                    false => self.foca.handle_timer(timer, &mut self.effects),
                },
                Some(_) = self.sends.join_next() => continue,
            };
            if let Err(error) = result {
                tracing::debug!(%error, "SWIM dropped an input");
            }
            self.apply_effects();
        }
        _ = self.foca.leave_cluster(&mut self.effects);
        self.apply_effects();
        _ = timeout(FAREWELL, self.sends.join_all()).await;
    }

    /// SWIM gives a name to the greater generation.
    fn supersede(&mut self, rivals: u64) -> Result<(), foca::Error> {
        let me = self.foca.identity();
        if me.generation > rivals {
            return Ok(());
        }
        let renewed = Identity { generation: rivals.saturating_add(1), ..me.clone() };
        self.identity.send_replace(renewed.clone());
        self.foca.change_identity(renewed, &mut self.effects)
    }

    /// foca would tell a member that it is down even after it has refuted the suspicion, and that
    /// member would then take a new identity, to which all would connect anew.
    fn is_refuted(&self, timer: &Timer<Identity>) -> bool {
        let Timer::ChangeSuspectToDown { member_id, incarnation, .. } = timer else { return false };
        self.foca
            .iter_members()
            .any(|member| member.id() == member_id && member.incarnation() > *incarnation)
    }

    fn apply_effects(&mut self) {
        if std::iter::from_fn(|| self.effects.to_notify()).count() > 0 {
            self.identity.send_replace(self.foca.identity().clone());
            self.update_links();
        }
        while let Some((after, timer)) = self.effects.to_schedule() {
            self.timers.spawn(async move {
                sleep(after).await;
                timer
            });
        }
        while let Some((to, packet)) = self.effects.to_send() {
            self.send(&to, packet);
        }
    }

    fn send(&mut self, to: &Identity, packet: Bytes) {
        let linked =
            self.links.get(&to.name).filter(|(link, _)| link.identity.address == to.address);
        let channel = match (linked, to.address.parse()) {
            _ if self.sends.len() >= MAX_WAITING => return,
            (Some((link, _)), _) => link.control(),
            (None, Ok(address)) => self.tls.channel(&address),
            (None, Err(_)) => return,
        };
        let mut client = MembershipServiceClient::new(channel);
        self.sends.spawn(async move {
            _ = timeout(PROBE_TIMEOUT, client.gossip(GossipRequest { packet })).await
        });
    }

    fn update_links(&mut self) {
        let members: Vec<_> = self.foca.iter_members().map(foca::Member::id).collect();
        self.links.retain(|name, (link, _)| {
            if members.iter().all(|member| member.name != *name) {
                tracing::info!(peer = %link.member.name, "a peer has left the site");
            }
            members.contains(&&link.identity)
        });
        for identity in members {
            if !self.links.contains_key(&identity.name)
                && let Some(link) = PeerLink::new(identity.clone(), &self.tls).map(Arc::new)
            {
                tracing::info!(peer = %link.member.name, "a peer has joined the site");
                let (namesakes, met) = (self.namesakes.clone(), link.clone());
                self.sends.spawn(async move {
                    _ = namesakes.claim_at(met.control(), &met.identity).await
                });
                let task = tokio::spawn(link.clone().run(
                    self.site.clone(),
                    self.cache.clone(),
                    self.inbox.clone(),
                ));
                self.links.insert(identity.name.clone(), (link, AbortOnDropHandle::new(task)));
            }
        }
        let links = self.links.values().map(|(link, _)| (link.member.name.clone(), link.clone()));
        self.site.change(|all| *all = links.collect());
    }
}

//! The slow link that the site's nodes share: they tell each other what they take of it.
//!
//! A node of an older release ignores this, and counts as somebody else's traffic.

use std::{sync::Arc, time::Duration};

use cloudlet_core::Cache;
use cloudlet_proto::{
    peer::v1::{
        AskDictionaryRequest, AskDictionaryResponse, DescribeLinkRequest, DescribeLinkResponse,
        DownloadGroup, ShareUsageRequest, ShareUsageResponse,
        uplink_service_client::UplinkServiceClient, uplink_service_server::UplinkService,
    },
    v1::Link,
};
use futures_util::future::join_all;
use tokio::{
    task::JoinSet,
    time::{sleep, timeout},
};
use tonic::{Request, Response, Status};

use super::{Site, savings};
use crate::{
    origin::{Claim, Gateway, MAX_NAMED, Phase, Urgency, Usage},
    telemetry::Telemetry,
};

/// The pause between a node's reports. It grows with the site, as their number does.
const SHARE_EVERY: Duration = Duration::from_millis(100);
const SHARE_EVERY_PER_PEER: Duration = Duration::from_millis(20);

/// A report holds for so many pauses, and never longer than that time.
const HOLDS_FOR: u32 = 8;
const LONGEST_HOLD: Duration = Duration::from_secs(60);

/// More than there are kinds of download.
const MAX_GROUPS: usize = 32;

/// A member that takes longer is left out of an operator's figures.
const CALL_TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) struct Uplink {
    pub(crate) site: Arc<Site>,
    pub(crate) gateway: Arc<Gateway>,
    pub(crate) cache: Arc<Cache>,
    pub(crate) telemetry: Arc<Telemetry>,
}

impl Uplink {
    /// Reports to the peers whenever this node takes some of the link, for ever.
    pub(crate) async fn run(self: Arc<Self>) {
        let scheduler = self.gateway.scheduler();
        let mut calls = JoinSet::new();
        let mut reported = 0;
        let mut had_downloads = false;
        loop {
            let peers = self.site.reachable().len() as u32;
            let pause = SHARE_EVERY.max(peers * SHARE_EVERY_PER_PEER);
            sleep(pause).await;
            while calls.try_join_next().is_some() {}

            let usage = scheduler.usage();
            let before = std::mem::replace(&mut reported, scheduler.received());
            let has_downloads = !usage.downloads.is_empty();
            let has_ended = std::mem::replace(&mut had_downloads, has_downloads);
            if !(has_downloads || has_ended || (scheduler.has_link_rate() && reported > before)) {
                continue;
            }
            let holds_for = HOLDS_FOR * pause;
            let report = ShareUsageRequest {
                asker: self.site.me.to_string(),
                received_bytes: reported - before,
                holds_for_millis: holds_for.as_millis() as u32,
                ..encode(&usage)
            };
            for link in self.site.answering() {
                let (mut peer, report) = (UplinkServiceClient::new(link.control()), report.clone());
                calls.spawn(timeout(holds_for, async move { _ = peer.share_usage(report).await }));
            }
        }
    }

    /// The link as this node sees it.
    pub(crate) fn own(&self) -> Link {
        let traffic = self.telemetry.traffic.total(self.gateway.traffic().body_bytes());
        let (own, unshared) = savings::of_node(&self.cache, &traffic);
        Link { savings: Some(savings::sum([own].into_iter())), unshared, ..self.gateway.link() }
    }

    /// The link as the whole site sees it, for an operator.
    pub(crate) async fn describe(&self) -> Link {
        let asked = self.site.answering().map(|link| async move {
            let mut peer = UplinkServiceClient::new(link.control());
            let answer = timeout(CALL_TIMEOUT, peer.describe_link(DescribeLinkRequest {})).await;
            answer.ok()?.ok()?.into_inner().link
        });
        let mut site = join_all(asked).await.into_iter().flatten().fold(self.own(), add);
        site.unshared = savings::costliest(site.unshared.into_iter());
        site.downloads.sort_by_key(|it| (it.background, std::cmp::Reverse(it.total_bytes)));
        site.downloads.truncate(MAX_NAMED);
        site
    }
}

fn add(site: Link, peer: Link) -> Link {
    Link {
        bits_per_second: site.bits_per_second.saturating_add(peer.bits_per_second),
        round_trip_ms: site.round_trip_ms.max(peer.round_trip_ms),
        queueing_delay_ms: site.queueing_delay_ms.max(peer.queueing_delay_ms),
        contended: site.contended || peer.contended,
        requests: site.requests.saturating_add(peer.requests),
        awaited_downloads: site.awaited_downloads.saturating_add(peer.awaited_downloads),
        background_downloads: site.background_downloads.saturating_add(peer.background_downloads),
        downloads: [site.downloads, peer.downloads].concat(),
        savings: Some(savings::sum(site.savings.into_iter().chain(peer.savings))),
        unshared: [site.unshared, peer.unshared].concat(),
        ..site
    }
}

fn encode(usage: &Usage) -> ShareUsageRequest {
    let group = |claim: &Claim| DownloadGroup {
        urgency: claim.urgency.number(),
        connections: claim.connections,
        bytes_per_second: claim.rate as u64,
        wants_more: claim.wants_more,
    };
    ShareUsageRequest {
        downloads: usage.downloads.iter().map(group).collect(),
        download_bytes_per_second: usage.download_rate as u64,
        small_bytes_per_second: usage.small_rate as u64,
        lagging: usage.is_lagging,
        phase: usage.phase.0,
        ..ShareUsageRequest::default()
    }
}

fn decode(report: &ShareUsageRequest) -> Usage {
    let claim = |group: &DownloadGroup| Claim {
        urgency: Urgency::from_number(group.urgency),
        connections: group.connections.max(1),
        rate: group.bytes_per_second as f64,
        wants_more: group.wants_more,
    };
    Usage {
        downloads: report.downloads.iter().take(MAX_GROUPS).map(claim).collect(),
        download_rate: report.download_bytes_per_second as f64,
        small_rate: report.small_bytes_per_second as f64,
        is_lagging: report.lagging,
        phase: Phase(report.phase),
    }
}

#[tonic::async_trait]
impl UplinkService for Uplink {
    async fn share_usage(
        &self,
        call: Request<ShareUsageRequest>,
    ) -> Result<Response<ShareUsageResponse>, Status> {
        let report = call.into_inner();
        if let Some(peer) = report.asker.parse().ok().filter(|it| self.site.link(it).is_some()) {
            let holds_for = Duration::from_millis(report.holds_for_millis.into()).min(LONGEST_HOLD);
            self.gateway.scheduler().hear(peer, decode(&report), holds_for, report.received_bytes);
        }
        Ok(Response::new(ShareUsageResponse {}))
    }

    async fn describe_link(
        &self,
        _: Request<DescribeLinkRequest>,
    ) -> Result<Response<DescribeLinkResponse>, Status> {
        Ok(Response::new(DescribeLinkResponse { link: Some(self.own()) }))
    }

    async fn ask_dictionary(
        &self,
        call: Request<AskDictionaryRequest>,
    ) -> Result<Response<AskDictionaryResponse>, Status> {
        let answer = self.cache.answer_dictionaries(call.into_inner().call).await;
        Ok(Response::new(AskDictionaryResponse { answer }))
    }
}

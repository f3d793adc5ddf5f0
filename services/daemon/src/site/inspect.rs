//! The operator's view of the whole site, gathered from its nodes.

use std::{collections::HashMap, sync::Arc, time::Duration};

use cloudlet_core::{Cache, CopyFacts, Mode, Request};
use cloudlet_proto::{
    peer::v1::{ExplainRequest, ReportRequest, ReportResponse},
    v1::{ExplainResponse, Finding, HotObject, Member, NodeReport, StatusResponse, StoredCopy},
};
use futures_util::future::{join, join_all};
use tokio::time::timeout;

use super::Site;
use crate::{
    origin::OriginTraffic,
    telemetry::{NodeState, Telemetry, traffic},
    wire,
};

/// A member that takes longer is shown without its figures.
const CALL_TIMEOUT: Duration = Duration::from_secs(2);

const HOT_OBJECTS: usize = 10;

/// Starts the part of a finding's `last_fetch` that says why a request was personal.
const PERSONAL: &str = "A request was personal because of ";

pub(crate) struct Inspector {
    pub(crate) site: Arc<Site>,
    pub(crate) cache: Arc<Cache>,
    pub(crate) state: Arc<NodeState>,
    pub(crate) telemetry: Arc<Telemetry>,
    pub(crate) origin_traffic: Arc<OriginTraffic>,
}

impl Inspector {
    /// The members by name, without their reports.
    pub(crate) fn members(&self) -> Vec<Member> {
        self.site.members(self.cache.member())
    }

    pub(crate) async fn status(&self) -> StatusResponse {
        let asked = self.site.answering().map(|link| async move {
            let answer = timeout(CALL_TIMEOUT, link.objects().report(ReportRequest {})).await;
            Some((link.member.name.to_string(), answer.ok()?.ok()?.into_inner()))
        });
        let (own, others) = join(self.report(), join_all(asked)).await;
        let name = self.cache.member().name.to_string();
        let reports: HashMap<_, _> =
            others.into_iter().flatten().chain([(name.clone(), own)]).collect();

        let mut members = self.members();
        for member in &mut members {
            member.report = reports.get(&member.name).and_then(|sent| sent.report.clone());
        }
        let steps = reports.values().map(|sent| sent.history.len()).max().unwrap_or(0);
        let step = |ago| {
            traffic::sum(reports.values().filter_map(|sent| sent.history.iter().nth_back(ago)))
        };
        let mut history: Vec<_> = (0..steps.min(traffic::STEPS_KEPT)).rev().map(step).collect();
        let last_minute = Some(traffic::last_minute(&history));
        history.iter_mut().for_each(|step| step.time_buckets.clear());
        let totals = members.iter().filter_map(|member| member.report.as_ref()?.total.as_ref());
        let total = Some(traffic::sum(totals));
        let hot = hottest(reports.into_values().flat_map(|sent| sent.hot));
        StatusResponse { name, members, total, last_minute, history, hot }
    }

    pub(super) async fn report(&self) -> ReportResponse {
        let stats = self.cache.stats();
        let history = self.telemetry.traffic.history();
        let (unique, duplicate) = self.cache.unique_and_duplicate().unzip();
        let report = NodeReport {
            version: env!("CARGO_PKG_VERSION").into(),
            uptime_seconds: self.state.uptime().as_secs(),
            objects: stats.objects,
            used_bytes: stats.used.bytes(),
            unique_bytes: unique.map(|size| size.bytes()),
            duplicate_bytes: duplicate.map(|size| size.bytes()),
            memory_bytes: stats.memory_used.bytes(),
            config_problem: self.state.config_problem().unwrap_or_default(),
            disk_problem: stats.disk_problem.unwrap_or_default().into(),
            total: Some(self.telemetry.traffic.total(self.origin_traffic.body_bytes())),
            last_minute: Some(traffic::last_minute(&history)),
        };
        // More than are shown, since an object may be hot only when all nodes are counted.
        let hot =
            self.cache.hot_objects(3 * HOT_OBJECTS).await.into_iter().map(|object| HotObject {
                url: object.url,
                recent_requests: object.recent_requests.into(),
                bytes: object.bytes,
            });
        ReportResponse { report: Some(report), history, hot: hot.collect() }
    }

    pub(crate) async fn explain(&self, request: &Request) -> ExplainResponse {
        let asked = self.site.answering().map(|link| {
            let call = wire::call_about(request, |rules| ExplainRequest {
                request: Some(wire::get_request(request)),
                rules: Some(rules),
            });
            async move {
                timeout(CALL_TIMEOUT, link.objects().explain(call))
                    .await
                    .ok()?
                    .ok()?
                    .into_inner()
                    .finding
            }
        });
        let (own, others) = join(self.cache.explain(request), join_all(asked)).await;
        let why_personal = own.why_personal.clone();
        let own = self.to_message(own);
        let mut findings: Vec<_> = others.into_iter().flatten().chain([own]).collect();
        let mut unreachable: Vec<_> =
            self.members().into_iter().map(|member| member.name).collect();
        unreachable.retain(|name| findings.iter().all(|finding| finding.node != *name));

        let home =
            self.cache.keepers(request.key()).first().map(ToString::to_string).unwrap_or_default();
        findings.retain(|finding| !(finding.copies.is_empty() && finding.last_fetch.is_empty()));
        findings.sort_by_key(|finding| (finding.node != home, finding.node.clone()));
        ExplainResponse {
            url: request.key().url().into(),
            consistency: request.rules().mode.as_str().into(),
            summary: match request.rules().mode {
                Mode::Never => "Not stored: the route's consistency is never.".into(),
                _ => with_cause(
                    summary(&findings, request.rules().check_access),
                    why_personal,
                    &findings,
                ),
            },
            home,
            findings,
            unreachable,
        }
    }

    pub(super) async fn finding(&self, request: &Request) -> Finding {
        self.to_message(self.cache.explain(request).await)
    }

    fn to_message(&self, found: cloudlet_core::Finding) -> Finding {
        let seconds = |time: Duration| time.as_secs().min(u32::MAX.into()) as i64;
        let copy = |facts: CopyFacts| StoredCopy {
            status: facts.status.as_u16().into(),
            bytes: facts.bytes,
            whole: facts.is_whole,
            age_seconds: facts.age.as_secs(),
            ttl_seconds: seconds(facts.lifetime) - seconds(facts.age),
            fresh: facts.is_fresh,
            pinned: facts.is_pinned,
            varies_on: facts.varies_on,
            tags: facts.tags,
        };
        Finding {
            node: self.cache.member().name.to_string(),
            copies: found.copies.into_iter().map(copy).collect(),
            last_fetch: match (found.last_fetch, found.why_personal) {
                (Some(outcome), Some(why)) => format!("{outcome}. {PERSONAL}{why}"),
                (outcome, _) => outcome.unwrap_or_default().into(),
            },
        }
    }
}

fn hottest(all: impl Iterator<Item = HotObject>) -> Vec<HotObject> {
    let mut by_url = HashMap::<String, HotObject>::new();
    for object in all {
        let add = |sum: &mut HotObject| {
            sum.recent_requests = sum.recent_requests.saturating_add(object.recent_requests)
        };
        by_url.entry(object.url.clone()).and_modify(add).or_insert(object);
    }
    let mut hot: Vec<_> = by_url.into_values().collect();
    hot.sort_by(|a, b| b.recent_requests.cmp(&a.recent_requests).then(a.url.cmp(&b.url)));
    hot.truncate(HOT_OBJECTS);
    hot
}

fn summary(findings: &[Finding], checks_access: bool) -> String {
    let holders = |test: fn(&StoredCopy) -> bool| {
        let holding = findings.iter().filter(|finding| finding.copies.iter().any(test));
        Some(holding.map(|finding| &*finding.node).collect::<Vec<_>>().join(", "))
            .filter(|names| !names.is_empty())
    };
    let refusal = findings.iter().find_map(|finding| finding.last_fetch.strip_prefix("not "));
    let refusal = refusal.and_then(|why| why.split(". ").next());
    match (holders(|copy| copy.fresh), holders(|_| true), refusal) {
        (Some(nodes), ..) => format!("Stored and fresh on {nodes}."),
        (_, Some(nodes), _) if checks_access => {
            format!("Stored on {nodes}, for each client that the origin lets in.")
        }
        (_, Some(nodes), _) => {
            format!("Stored on {nodes}, but this request needs validation or another variant.")
        }
        (.., Some(why)) => format!("Not {why}."),
        _ if findings.is_empty() => "Not stored: no node remembers a request for it.".into(),
        _ => "It was stored, and has since been purged, replaced or evicted.".into(),
    }
}

/// Adds why a request was personal: as this node knows it, or else as a peer has told.
fn with_cause(summary: String, known: Option<String>, findings: &[Finding]) -> String {
    let told = findings.iter().find_map(|finding| finding.last_fetch.split_once(PERSONAL));
    match known.as_deref().or(told.map(|(_, why)| why)) {
        Some(why) => format!("{summary} {PERSONAL}{why}."),
        None => summary,
    }
}

//! `cloudlet status` and `cloudlet explain`

use std::time::Duration;

use anyhow::Result;
use cloudlet_core::ByteSize;
use cloudlet_proto::v1::{
    ExplainRequest, ExplainResponse, GetHealthResponse, GetRequest, Header, Link, Member,
    MissingMember, OpenProgress, ShortState, StatusRequest, StatusResponse, StoredCopy, Traffic,
};
use serde::Serialize;

use crate::{
    get::split_header,
    link,
    output::{print, print_lines, section, table},
    site::{Connection, refusal},
};

/// So many states with too few copies are named.
const MAX_SHORT: usize = 10;

#[derive(clap::Args)]
pub(crate) struct StatusArgs {
    #[command(flatten)]
    site: Connection,

    /// Print one JSON object instead of tables
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub(crate) struct ExplainArgs {
    /// A URL, or a path at the proxy
    url: String,

    /// A header that the client would send. Repeatable
    #[arg(short = 'H', long, value_name = "NAME: VALUE")]
    header: Vec<String>,

    #[command(flatten)]
    common: StatusArgs,
}

#[derive(Serialize)]
struct Status {
    #[serde(flatten)]
    site: StatusResponse,
    #[serde(flatten)]
    health: GetHealthResponse,
    link: Option<Link>,
    open_states: Vec<OpenProgress>,
}

pub(crate) async fn status(StatusArgs { site, json }: StatusArgs) -> Result<()> {
    let open = site.open().await?;
    let mut client = open.client();
    let (site, health, link, open_states) = tokio::join!(
        client.status(open.call(StatusRequest {})),
        open.health(),
        open.link(),
        open.open_states()
    );
    let site = site.map_err(|status| refusal(&status, status.message()))?.into_inner();
    let status = Status { site, health, link, open_states };
    if json { print(serde_json::to_string(&status)?) } else { print_lines(status_lines(&status)) }
}

pub(crate) async fn explain(ExplainArgs { url, header, common }: ExplainArgs) -> Result<()> {
    let line = |(name, value): (&str, &str)| Header {
        name: name.into(),
        value: value.into(),
        ..Header::default()
    };
    let headers =
        header.iter().map(|header| split_header(header).map(line)).collect::<Result<_>>()?;
    let open = common.site.open().await?;
    let request = Some(GetRequest { url, headers });
    let found = open.client().explain(open.call(ExplainRequest { request })).await;
    let found = found.map_err(|status| refusal(&status, status.message()))?.into_inner();
    if common.json {
        print(serde_json::to_string(&found)?)
    } else {
        print_lines(explanation_lines(&found))
    }
}

fn status_lines(Status { site, health, link, open_states }: &Status) -> Vec<String> {
    let minute = site.last_minute.clone().unwrap_or_default();
    let total = site.total.clone().unwrap_or_default();
    let alive = site.members.iter().filter(|member| member.state == "alive").count();
    let saved = total.sent_bytes.saturating_sub(total.origin_bytes);
    let mut lines = vec![
        format!(
            "{alive} of {} nodes alive, as {} sees it",
            site.members.len() + health.missing.len(),
            site.name
        ),
        format!("Last minute: {}", describe(&minute)),
        format!("Since start: {}", describe(&total)),
        format!(
            "Backhaul saved: {}, {} of what clients were sent",
            size(saved),
            share(saved, total.sent_bytes)
        ),
    ];
    lines.extend(link.iter().flat_map(link::savings));
    lines.extend(link.iter().flat_map(link::summary));
    lines.push(String::new());
    let headings = [
        "node",
        "state",
        "address",
        "version",
        "up",
        "objects",
        "unique",
        "duplicate",
        "used",
        "capacity",
    ];
    let missing = health.missing.iter().map(|member| vec![member.name.clone(), "missing".into()]);
    let rows = site.members.iter().map(member_row).chain(missing);
    lines.extend(table([headings.map(String::from).into()].into_iter().chain(rows)));
    lines.extend(health_lines(health));
    for Member { name, report, .. } in &site.members {
        let problems =
            report.iter().flat_map(|report| [&report.config_problem, &report.disk_problem]);
        lines
            .extend(problems.filter(|text| !text.is_empty()).map(|text| format!("{name}: {text}")));
    }
    lines.extend(section(
        &["mounted state", "on", "has arrived", ""],
        open_states.iter().map(open_state_row).collect(),
    ));
    lines.extend(link.iter().flat_map(link::downloads));
    lines.extend(link.iter().flat_map(link::unshared));
    if !site.hot.is_empty() {
        let hot = site
            .hot
            .iter()
            .map(|hot| vec![hot.recent_requests.to_string(), size(hot.bytes), hot.url.clone()]);
        lines.push(String::new());
        lines.extend(table(
            [["requests", "size", "hot object"].map(String::from).into()].into_iter().chain(hot),
        ));
    }
    lines
}

fn health_lines(
    GetHealthResponse { missing, leaving, short_of_copies }: &GetHealthResponse,
) -> Vec<String> {
    let missing = missing.iter().map(|MissingMember { name, silent_seconds }| {
        let since = silent_seconds
            .map_or("since before this node started".into(), |it| format!("for {}", time(it)));
        format!("{name}: missing {since}; if it is gone for good, run: cloudlet forget {name}")
    });
    let leaving = leaving
        .iter()
        .map(|name| format!("{name}: drained or stopping, so no node counts on its copies"));
    let short = short_of_copies.iter().take(MAX_SHORT).map(|ShortState { name, holders }| {
        match holders.first() {
            Some(holder) => format!("the state {name} has only one copy in reach, on {holder}"),
            None => format!("the state {name} has no copy in reach on a node that stays"),
        }
    });
    let more = short_of_copies.len().checked_sub(MAX_SHORT).filter(|&more| more > 0);
    let more = more.map(|more| format!("{more} more states have too few copies; --json lists all"));
    missing.chain(leaving).chain(short).chain(more).collect()
}

fn describe(traffic: &Traffic) -> String {
    let Traffic { local, peer, stale, origin, error, p50_ms, p99_ms, .. } = *traffic;
    let all = [local, peer, stale, origin, error].into_iter().fold(0, u64::saturating_add);
    if all == 0 {
        return "no requests".into();
    }
    let [local, peer, stale, origin, error] =
        [local, peer, stale, origin, error].map(|part| share(part, all));
    format!(
        "{all} requests; {local} local, {peer} peer, {stale} stale, {origin} origin, {error} error; median {p50_ms:.2} ms, p99 {p99_ms:.1} ms"
    )
}

fn member_row(Member { name, state, address, capacity_bytes, report }: &Member) -> Vec<String> {
    let figures = report.iter().flat_map(|report| {
        let [unique, duplicate] = [report.unique_bytes, report.duplicate_bytes]
            .map(|bytes| bytes.map_or("?".into(), size));
        let up = time(report.uptime_seconds);
        let objects = report.objects.to_string();
        [
            report.version.clone(),
            up,
            objects,
            unique,
            duplicate,
            size(report.used_bytes),
            size(*capacity_bytes),
        ]
    });
    let address = if address.is_empty() { "-" } else { address };
    [name, state, address].map(String::from).into_iter().chain(figures).collect()
}

fn open_state_row(open: &OpenProgress) -> Vec<String> {
    let &OpenProgress { total_bytes, present_bytes, .. } = open;
    // Rounded down, so that 100% means all.
    let percent = (100 * u128::from(present_bytes)).checked_div(total_bytes.into()).unwrap_or(100);
    let arrived = format!("{percent}%, {} of {}", size(present_bytes), size(total_bytes));
    vec![open.name.clone(), open.node.clone(), arrived, open.problem.clone()]
}

fn explanation_lines(found: &ExplainResponse) -> Vec<String> {
    let mut rows = vec![
        vec!["url".into(), found.url.clone()],
        vec!["consistency".into(), found.consistency.clone()],
        vec!["home".into(), found.home.clone()],
    ];
    for finding in &found.findings {
        let none = finding
            .copies
            .is_empty()
            .then(|| format!("no copy; its last fetch was {}", finding.last_fetch));
        rows.extend(
            finding
                .copies
                .iter()
                .map(describe_copy)
                .chain(none)
                .map(|text| vec![format!("on {}", finding.node), text]),
        );
    }
    rows.extend(
        found
            .unreachable
            .iter()
            .map(|node| vec![format!("on {node}"), "unknown: it did not answer".into()]),
    );
    [found.summary.clone(), String::new()].into_iter().chain(table(rows)).collect()
}

fn describe_copy(copy: &StoredCopy) -> String {
    let list =
        |what, items: &[String]| (!items.is_empty()).then(|| format!("{what} {}", items.join(" ")));
    // Such a copy has no lifetime, and varies on the origin's leave.
    let (grant, varies_on): (Vec<_>, Vec<_>) =
        copy.varies_on.iter().cloned().partition(|it| it == "cloudlet-grant");
    let facts = [
        Some(format!("status {}", copy.status)),
        Some(format!("{}{}", if copy.whole { "" } else { "part of " }, size(copy.bytes))),
        Some(format!("age {}", time(copy.age_seconds))),
        Some(match time(copy.ttl_seconds.unsigned_abs()) {
            _ if !grant.is_empty() => "access is checked for each request".into(),
            left if copy.ttl_seconds > 0 => format!("TTL {left}"),
            overdue => format!("expired {overdue} ago"),
        }),
        copy.pinned.then(|| "pinned".into()),
        list("varies on", &varies_on),
        list("tags", &copy.tags),
    ];
    facts.into_iter().flatten().collect::<Vec<_>>().join(", ")
}

fn size(bytes: u64) -> String {
    ByteSize::new(bytes).to_string()
}

fn share(part: u64, whole: u64) -> String {
    format!("{:.1}%", 100.0 * part as f64 / whole.max(1) as f64)
}

/// In its two largest units.
fn time(seconds: u64) -> String {
    let whole = humantime::format_duration(Duration::from_secs(seconds)).to_string();
    whole.split(' ').take(2).collect::<Vec<_>>().join(" ")
}

//! The report of a load test as one HTML file, which needs no other and runs no script.

use cloudlet_core::ByteSize;

use super::{Report, charts};
use crate::Error;

const STYLE: &str = include_str!("page.css");

impl Report {
    /// A page on `runs`, with `subject` under its heading and `problems` below that.
    pub fn html(runs: &[Self], subject: &str, problems: &[String]) -> Result<String, Error> {
        let problems: String = problems
            .iter()
            .map(|problem| format!("<p class=problem>{}</p>\n", escape(problem)))
            .collect();
        Ok(format!(
            "<!doctype html>
<html lang=en>
<meta charset=utf-8>
<meta name=viewport content='width=device-width, initial-scale=1'>
<title>Load test: {subject}</title>
<style>\n{STYLE}</style>
<h1>Load test</h1>
<p>{subject}</p>
{problems}<table>
<tr><th>Pace<th>Correct<th>Failed<th>A second<th>Mean<th>p50<th>p99<th>p99.9<th>Max<th>Backhaul
{rows}</table>
<p class=note>Times are in milliseconds, to the last byte of each correct reply.</p>
<h2>Response time</h2>
{distributions}
<h2>Throughput against p99</h2>
<p class=note>A large dot is a run, and a small one is a part of it.</p>
{throughput}
<h2>Where replies came from</h2>
{shares}</html>
",
            subject = escape(subject),
            rows = runs.iter().map(row).collect::<String>(),
            distributions = charts::distributions(runs)?,
            throughput = charts::throughput(runs)?,
            shares = runs.iter().map(shares).collect::<String>(),
        ))
    }
}

fn row(run: &Report) -> String {
    let Report { pace, correct, failed, requests_per_second: rate, .. } = run;
    let times = [run.mean_ms, run.p50_ms, run.p99_ms, run.p999_ms, run.max_ms];
    let times = times.map(|millis| format!("<td>{millis:.2}")).concat();
    let backhaul = run.origin_bytes.map_or("–".into(), |bytes| ByteSize::new(bytes).to_string());
    format!("<tr><th>{pace}<td>{correct}<td>{failed}<td>{rate:.0}{times}<td>{backhaul}\n")
}

/// By the cache's own word if it gives it, and else by the origin's counts.
fn shares(run: &Report) -> String {
    let shares = match (run.local_hit.zip(run.peer_hit).zip(run.miss), run.hit) {
        (Some(((local, peer), origin)), _) => {
            let stale = 1.0 - local - peer - origin;
            vec![("local", local), ("peer", peer), ("stale", stale), ("origin", origin)]
        }
        (None, Some(hit)) => vec![("cache", hit), ("origin", 1.0 - hit)],
        (None, None) => return format!("<p>{}: the cache does not say.</p>\n", run.pace),
    };
    let (labels, bar): (String, String) = shares
        .into_iter()
        .filter(|&(_, share)| share > 1e-9)
        .map(|(source, share)| {
            let label = format!(" <i class={source}></i>{source} {:.1}%", share * 100.0);
            (label, format!("<span class={source} style='flex:{share:.4}'></span>"))
        })
        .unzip();
    format!("<p><b>{}</b>{labels}</p><div class=bar>{bar}</div>\n", run.pace)
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

use super::*;

const HOUR: Duration = Duration::from_secs(3600);

fn compare(every: [Duration; 2], objects: u64) -> ModeComparison {
    let demand = Zipf::new(0.8, objects, 20_000).unwrap();
    let updates = Updates::poisson(&demand, every, 10 * HOUR, 1).unwrap();
    ModeStudy::new(updates, demand).compare(false).unwrap()
}

fn row<'a>(comparison: &'a ModeComparison, mode: &str) -> &'a Row {
    comparison.modes.iter().find(|row| row.mode == mode).unwrap()
}

#[test]
fn one_object_under_a_fixed_ttl_agrees_with_the_formula() {
    let comparison = compare([HOUR / 30; 2], 1);
    // A read every 1.8 s, a change every 120 s, and a TTL of 60 s.
    let fixed = row(&comparison, "fixed");
    let hits = 60.0 / 1.8;
    let stale = (1.0 - (1.0 - f64::exp(-0.5)) / 0.5) * hits / (1.0 + hits);
    assert!((fixed.messages * (1.0 + hits) - 1.0).abs() < 0.03, "{fixed:?}");
    assert!((fixed.stale - stale).abs() < 0.03, "{fixed:?} {stale}");
    let poll = row(&comparison, "poll");
    let push = row(&comparison, "push");
    assert_eq!((poll.stale, poll.messages, poll.delay_ms, push.stale), (0.0, 1.0, 50.0, 0.0));
}

#[test]
fn at_mixed_rates_adaptive_keeps_to_its_risk_and_halves_a_fixed_ttls_stale_replies() {
    let comparison = compare([HOUR / 60, 100 * HOUR], 100);
    let adaptive = row(&comparison, "adaptive");
    let matched = row(&comparison, "fixed-matched");
    assert!(adaptive.stale > 0.0 && adaptive.stale < 0.01, "{comparison}");
    assert!(
        matched.messages >= adaptive.messages && adaptive.stale < matched.stale / 2.0,
        "{comparison}"
    );
}

#[test]
fn an_update_trace_reads_the_same_in_any_order_and_names_a_bad_time() {
    let load = |content: &str| {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, content).unwrap();
        Updates::from_trace(file.path()).map(|updates| updates.times).map_err(|e| e.to_string())
    };
    for content in
        ["time,key\n10,a\n11.5,b\n12,a\n", "\u{feff}Key;Time\r\na;12\r\nb;11,5\r\na;10,0"]
    {
        assert_eq!(load(content).unwrap(), [vec![0.0, 2.0], vec![1.5]]);
    }
    for (content, cause) in [
        ("time;key\n1,500;a", ":2: the time \"1,500\" is not"),
        ("time,key\nNaN,a", ":2: the time"),
        ("key\na", ":1: the header has no column `time`"),
        ("time,key\n1,a\n1,b", "every row has the same time"),
    ] {
        assert!(load(content).unwrap_err().contains(cause), "{content}");
    }
}

//! The manual is in step with the code.

use std::collections::{BTreeMap, BTreeSet};

use super::*;

const CONFIGURATION: &str = include_str!("../../../docs/configuration.md");
const TELEMETRY: &str = include_str!("../../../docs/telemetry.md");

/// The first two cells of each row that starts with `start`, as lists.
fn rows(page: &'static str, start: &'static str) -> impl Iterator<Item = [Vec<&'static str>; 2]> {
    page.lines().filter(move |line| line.starts_with(start)).map(|line| {
        let cell = |n| {
            line.split('|')
                .nth(n)
                .unwrap()
                .split(',')
                .map(|item| item.trim().trim_matches('`'))
                .collect()
        };
        [cell(1), cell(2)]
    })
}

#[tokio::test]
async fn every_flag_is_listed_with_its_default_and_is_a_variable_and_a_key() {
    let listed: BTreeMap<_, _> = rows(CONFIGURATION, "| `--")
        .flat_map(|[flags, defaults]| flags.into_iter().zip(defaults.into_iter().cycle()))
        .map(|(flag, default)| (flag.split(' ').next().unwrap(), default))
        .collect();
    let dir = tempfile::tempdir().unwrap();
    let (_, help, _) = run(dir.path(), "serve --help").await;
    let mut flags = BTreeSet::new();
    for entry in help.split("\n      --").skip(1) {
        let key = entry.split([' ', '[', '\n']).next().unwrap();
        let flag = format!("--{key}");
        let default = listed.get(&*flag).unwrap_or_else(|| panic!("{flag} is not in the manual"));
        if let Some((_, rest)) = entry.split_once("[default: ") {
            let stated = rest.split(']').next().unwrap();
            let is_a_value = !stated.contains(' ') && stated != "none";
            assert!(!is_a_value || stated == *default, "{flag}: {stated} and {default}");
        }
        let variable = format!("[env: CLOUDLET_{}", key.to_uppercase().replace('-', "_"));
        assert!(
            key == "json"
                || ["=", "]"].iter().any(|end| entry.contains(&format!("{variable}{end}"))),
            "{flag} has no variable"
        );
        if !["config", "json", "log-level", "log-format"].contains(&key) {
            let file = dir.path().join("config");
            fs::write(&file, format!("{key} = {{}}")).unwrap();
            let error = run(dir.path(), "check-config --config config").await.2;
            assert!(error.contains("takes one value"), "{error}");
        }
        flags.insert(flag);
    }
    assert_eq!(Vec::from_iter(flags), Vec::from_iter(listed.into_keys()));
}

#[tokio::test]
async fn every_metric_is_listed_and_none_grows_with_keys() {
    let origin = echo().await;
    let site = Site::new(&origin);
    let [node] = &site.nodes(&[]).await;
    let scrape_after = async |keys: std::ops::Range<u32>| {
        for key in keys {
            node.get(Door::Http1, &format!("/{key}"), &[]).await.text().await;
        }
        node.admin("/metrics", &[]).await.text().await
    };
    let text = scrape_after(0..1).await;
    let served: BTreeSet<_> =
        text.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()).collect();
    let listed =
        rows(TELEMETRY, "| `cloudlet_").flat_map(|[names, _]| names).chain(["target_info"]);
    assert_eq!(served, listed.collect());
    assert_eq!(scrape_after(1..50).await.lines().count(), text.lines().count());
}

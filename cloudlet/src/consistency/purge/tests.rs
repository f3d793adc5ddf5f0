use std::{fs, path::Path};

use proptest::{prelude::*, test_runner::RngSeed};

use super::{journal::MAX_ENTRIES, positions::MAX_LOGS, *};
use crate::consistency::tests::headers;

const NOW: Timestamp = Timestamp(1_000_000_000_000);

fn purge(scope: Scope, text: &str) -> Option<Purge> {
    Some(Purge::new(scope, text).unwrap())
}

fn journal() -> Journal {
    Journal::new(1, Mark(1))
}

fn judge(journal: &Journal, url: &str, since: Mark) -> PurgeStatus {
    journal.judge(url, &HeaderMap::new(), since)
}

fn catch_up(to: &mut Journal, from: &Journal) {
    while !to.positions().cover(from.positions()) {
        to.absorb(from.era(), from.news_for(to.positions()));
    }
}

fn open(dir: &Path, day: u64) -> Purges {
    Purges::open("a".parse().unwrap(), dir.join("log"), true, Timestamp(NOW.0 + day * 86_400_000))
}

#[test]
fn a_purge_voids_what_it_names_and_was_fetched_before_it() {
    let tags = headers("Surrogate-Key: a  b\nSurrogate-Key: c\nCache-Tag: d e, f");
    for (scope, text, matches) in [
        (Scope::Url, "/é/1", true),
        (Scope::Url, "/é", false),
        (Scope::Prefix, "/é", true),
        (Scope::Prefix, "/é/1", true),
        (Scope::Prefix, "/è", false),
        (Scope::Tag, "b", true),
        (Scope::Tag, "c", true),
        (Scope::Tag, "d e", true),
        (Scope::Tag, "f", true),
        (Scope::Tag, "d", false),
        (Scope::Tag, "B", false),
    ] {
        for (soft, status) in [(false, PurgeStatus::Purged), (true, PurgeStatus::Outdated)] {
            let mut journal = journal();
            journal.append(purge(scope, text).map(|purge| purge.soft(soft)));
            let expected = if matches { status } else { PurgeStatus::Clear };
            assert_eq!(journal.judge("/é/1", &tags, Mark(1)), expected, "{scope} {text}");
            assert_eq!(journal.judge("/é/1", &tags, journal.head()), PurgeStatus::Clear);
        }
    }
}

#[test]
fn the_journal_is_bounded_and_doubts_what_it_no_longer_covers() {
    let mut full = journal();
    let mut behind = journal();
    (0..MAX_ENTRIES + 10).for_each(|n| full.append(purge(Scope::Url, &n.to_string())));
    assert_eq!(full.after(Mark(0)).count(), MAX_ENTRIES);
    assert_eq!(judge(&full, "other", Mark(10)), PurgeStatus::Doubtful);
    assert_eq!(judge(&full, "other", Mark(11)), PurgeStatus::Clear);

    catch_up(&mut behind, &full);
    assert_eq!(judge(&behind, "0", Mark(1)), PurgeStatus::Doubtful);
    assert_eq!(judge(&behind, "10", Mark(1)), PurgeStatus::Purged);

    let mut heavy = journal();
    (0..1000).for_each(|n| heavy.append(purge(Scope::Url, &format!("{n:16384}"))));
    assert_eq!(heavy.after(Mark(0)).count(), 512);
}

#[test]
fn a_site_with_too_many_logs_starts_an_era_and_loses_no_purge() {
    let mut site = journal();
    let mut cut_off = journal();
    cut_off.append(purge(Scope::Url, "late"));
    for _ in 0..=MAX_LOGS {
        let mut restarted = journal();
        restarted.append(purge(Scope::Url, "a"));
        site.absorb(1, restarted.news_for(&Positions::default()));
    }
    assert_eq!((site.era(), site.positions().logs().count()), (2, 1));

    let fetched = site.head();
    catch_up(&mut cut_off, &site);
    catch_up(&mut site, &cut_off);
    assert_eq!(judge(&site, "late", fetched), PurgeStatus::Doubtful);
}

#[tokio::test]
async fn the_log_outlasts_a_restart_and_any_damage_to_it_casts_doubt_on_every_copy() {
    let dir = tempfile::tempdir().unwrap();
    let first = open(dir.path(), 0);
    let path = dir.path().join("log");
    let fetched = first.mark();
    for url in ["/a", "/b"] {
        first.append(purge(Scope::Url, url).unwrap());
        assert!(first.save(true).await);
    }
    let saved = fs::read(&path).unwrap();
    let standings =
        || ["/b", "/c"].map(|url| judge(&open(dir.path(), 1).journal.read(), url, fetched));
    for _ in 0..2 {
        assert_eq!(standings(), [PurgeStatus::Purged, PurgeStatus::Clear]);
    }
    for at in 0..saved.len() {
        let mut damaged = saved.clone();
        damaged[at] ^= 0x10;
        fs::write(&path, damaged).unwrap();
        assert_eq!(standings(), [PurgeStatus::Doubtful; 2], "byte {at}");
    }
    fs::remove_file(&path).unwrap();
    assert_eq!(standings(), [PurgeStatus::Doubtful; 2]);
}

#[tokio::test]
async fn the_file_stays_within_twice_what_is_retained() {
    let dir = tempfile::tempdir().unwrap();
    let purges = open(dir.path(), 0);
    for n in 0..2000 {
        purges.append(purge(Scope::Url, &format!("{n:16384}")).unwrap());
        purges.save(false).await;
        assert!(fs::metadata(dir.path().join("log")).unwrap().len() < 17 << 20);
    }
    assert_eq!(open(dir.path(), 1).positions(), purges.positions());
}

#[test]
fn a_member_is_forgotten_after_a_day_but_not_by_a_node_that_is_cut_off() {
    let [b, c]: [NodeName; 2] = ["b", "c"].map(|name| name.parse().unwrap());
    let mut roster = Roster::new(vec![(b.clone(), false), (c, false)], NOW);
    let later = Timestamp(NOW.0 + 25 * 3_600_000);
    roster.review(later);
    assert_eq!((roster.members().len(), roster.status_of_recovered()), (2, PurgeStatus::Doubtful));

    roster.note(roster::Sighting { name: b.clone(), ago: Default::default(), left: false }, later);
    roster.review(later);
    assert_eq!(
        (roster.members(), roster.status_of_recovered()),
        (vec![(b, false)], PurgeStatus::Clear)
    );
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn the_index_finds_the_prefixes_that_a_search_of_all_would(
        prefixes in prop::collection::vec("[aéè]{1,4}", 0..12), url in "[aéè]{0,6}", since in 0..12_usize,
    ) {
        let mut journal = journal();
        prefixes.iter().for_each(|prefix| journal.append(purge(Scope::Prefix, prefix)));
        let since = since.min(prefixes.len());
        let is_purged = prefixes[since..].iter().any(|prefix| url.starts_with(prefix));
        prop_assert_eq!(judge(&journal, &url, Mark(1 + since as u64)) == PurgeStatus::Purged, is_purged);
    }

    #[test]
    fn no_positions_and_no_entries_from_a_peer_upset_the_journal(
        bytes in prop::collection::vec(prop::sample::select(&[0_u8, 1, 255][..]), 0..60),
        entries in prop::collection::vec(
            (0..3_u64, prop::sample::select(&[0, 1, 2, u64::MAX - 1, u64::MAX][..]), any::<bool>()), 0..8,
        ),
    ) {
        let mut journal = journal();
        let entry = |(log, number, is_lost): (u64, u64, bool)| {
            journal::LogEntry { log, number, purge: purge(Scope::Url, "a").filter(|_| !is_lost) }
        };
        journal.absorb(1, entries.into_iter().map(entry).collect());
        let theirs = Positions::from_bytes([&1_u64.to_be_bytes()[..], &bytes].concat().into());
        prop_assert!(journal.mark_of(&theirs) <= journal.head());
        prop_assert!(journal.news_for(&theirs).len() <= 8);
    }
}

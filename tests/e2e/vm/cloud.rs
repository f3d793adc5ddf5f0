//! States from a VM origin.

use super::*;

#[tokio::test]
async fn a_state_crosses_the_backhaul_once_and_a_relative_costs_its_difference() {
    let web = Web::new().await;
    let site = site().await;
    let base = noise(1, 8 * MIB);
    // New pages, moved pages, and pages with one byte changed.
    let mut child = [&noise(2, MIB / 4), &base[4 * MIB..], &base[..4 * MIB]].concat();
    child[MIB..3 * MIB].iter_mut().step_by(PAGE).for_each(|byte| *byte ^= 1);
    web.export("base", &base).await;
    web.export("child --parent base", &child).await;

    let [a, b, c] = &site.nodes(&[&web.flag()]).await;
    tokio::try_join!(pull(a, "base", &base), pull(b, "base", &base)).unwrap();
    let sent = web.take_sent();
    assert!((base.len()..base.len() * 102 / 100).contains(&sent), "{sent}");

    let pulled = pull(c, "child", &child).await.unwrap();
    let sent = web.take_sent();
    assert!(sent < MIB / 2 && pulled.backhaul_bytes == sent as u64, "{sent} {pulled:?}");
    assert_eq!(pulled.peer_bytes, 6 * MIB as u64);
    pull(a, "child", &child).await.unwrap();
    assert_eq!(web.take_sent(), 0);

    // A site that lacks the parent gets the child all the same.
    let [alone] = &super::site().await.nodes(&[&web.flag()]).await;
    pull(alone, "child", &child).await.unwrap();
}

#[tokio::test]
async fn damage_at_the_origin_is_named_and_the_next_pull_keeps_what_had_come() {
    let web = Web::new().await;
    let site = site().await;
    let state = noise(1, 12 * MIB);
    web.export("one", &state).await;
    let [a] = &site.nodes(&[&web.flag()]).await;
    let folder = web.dir.path().join("web");
    let has_the_end = |path: &PathBuf| {
        fs::read(path).unwrap().windows(16).any(|bytes| *bytes == state[11 * MIB..][..16])
    };
    let pack = files_in(&folder.join("packs")).into_iter().find(has_the_end).unwrap();
    for path in [folder.join("states/one"), pack] {
        let whole = fs::read(&path).unwrap();
        let name = path.strip_prefix(&folder).unwrap();
        let cut = |path: &Path| fs::write(path, &whole[..whole.len() / 2]).unwrap();
        for spoil in [&flip_middle as &dyn Fn(&Path), &cut] {
            spoil(&path);
            let error = pull(a, "one", &state).await.unwrap_err().to_string();
            assert!(error.contains(name.to_str().unwrap()), "{error}");
            fs::write(&path, &whole).unwrap();
        }
    }
    assert!(pull(a, "one", &state).await.unwrap().local_bytes >= 9 * MIB as u64);
}

#[tokio::test]
async fn states_from_the_cloud_are_cache_and_give_way_to_a_push() {
    let web = Web::new().await;
    let site = site().await;
    let state = noise(1, 20 * MIB);
    web.export("large", &state).await;
    let [a] = &site.nodes(&[&web.flag(), "--disk=12MiB"]).await;
    pull(a, "large", &state).await.unwrap();
    assert!(pack_bytes(&site, "a") > 6 * MIB);
    push(a, "own", &noise(2, 10 * MIB)).await.unwrap();
    eventually("the packs fit", async || pack_bytes(&site, "a") <= 12 * MIB).await;
    pull(a, "large", &state).await.unwrap();
    assert_eq!(pull(a, "own", &noise(2, 10 * MIB)).await.unwrap().cloud_bytes, 0);
}

//! States from a VM origin.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use cloudlet_core::ByteRange;
use http::Response;

use super::*;

/// A static web server, and its folder.
struct Web {
    origin: Origin,
    dir: tempfile::TempDir,
    sent: Arc<AtomicUsize>,
}

impl Web {
    async fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let sent = Arc::<AtomicUsize>::default();
        let root = dir.path().join("web");
        let count = sent.clone();
        let origin = Origin::new(move |request| {
            let Ok(file) = fs::read(root.join(&request.uri().path()[1..])) else {
                return Response::builder().status(404).sized("");
            };
            let head = Response::builder();
            let size = file.len();
            let range = request.headers().get("range").and_then(ByteRange::parse);
            let (head, body) = match range.map(|range| range.within(size as u64)) {
                None => (head, &file[..]),
                Some(None) => (head.status(416), &[][..]),
                Some(Some(r)) => (
                    head.status(206)
                        .header("content-range", format!("bytes {}-{}/{size}", r.start, r.end - 1)),
                    &file[r.start as usize..r.end as usize],
                ),
            };
            count.fetch_add(body.len(), SeqCst);
            head.sized(body.to_vec())
        });
        Self { origin: origin.await, dir, sent }
    }

    async fn export(&self, name_and_flags: &str, bytes: &[u8]) {
        fs::write(self.dir.path().join("memory"), bytes).unwrap();
        let line = format!("vm export {name_and_flags} memory --to web");
        let (status, _, stderr) = run(self.dir.path(), &line).await;
        assert_eq!(status, 0, "{stderr}");
    }

    fn flag(&self) -> String {
        format!("--vm-origin={}", self.origin.url)
    }

    /// The bytes that have been served since the last call.
    fn take_sent(&self) -> usize {
        self.sent.swap(0, SeqCst)
    }
}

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

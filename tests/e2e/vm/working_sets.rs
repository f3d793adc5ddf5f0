//! Working sets: exported, pushed and learnt.

use cloudlet_core::vm_state::Recorder;

use super::*;

/// 200 scattered pages of 12 MiB, in no order.
fn pages() -> Vec<usize> {
    (0..200).map(|number| number * 1237 % 3072).collect()
}

/// Writes the record of a start that reads [`pages`] of `state`.
fn record(state: &[u8], to: &Path) {
    let file = ("memory".to_owned(), state.len() as u64, blake3::hash(state).as_bytes().to_vec());
    let mut recorder = Recorder::new(&"recorded".parse().unwrap(), [file]);
    pages()
        .iter()
        .for_each(|page| recorder.note(0, (page * PAGE) as u64..((page + 1) * PAGE) as u64));
    fs::write(to, recorder.working_set().to_record()).unwrap();
}

/// How many replies the web server has begun before it had sent all [`pages`] of `state`.
fn replies_for_the_start(web: &Web, state: &[u8]) -> usize {
    let mut lacking: std::collections::HashSet<_> =
        pages().iter().map(|page| &state[page * PAGE..][..8]).collect();
    let is_last = |body: &bytes::Bytes| {
        body.windows(8).for_each(|bytes| _ = lacking.remove(bytes));
        lacking.is_empty()
    };
    1 + web.replies().iter().position(is_last).unwrap()
}

fn sets_on(site: &Site, node: &str) -> usize {
    files_in(&site.dir().join(node).join("vm/working-sets")).len()
}

#[tokio::test]
async fn an_exported_working_set_comes_first_and_in_one_request() {
    let state = noise(1, 12 * MIB);
    for is_added_later in [false, true] {
        let web = Web::new().await;
        record(&state, &web.dir.path().join("start"));
        if is_added_later {
            web.export("one", &state).await;
        }
        web.export("one --working-set start", &state).await;
        let site = site().await;
        let [a] = &site.nodes(&[&web.flag()]).await;
        let open = states(a).open("one").await.unwrap();
        open.arrived(|_| ()).await.unwrap();
        assert!(open.read(0, 0, state.len()).await.unwrap() == state);
        assert_eq!(replies_for_the_start(&web, &state), 2);
        assert_eq!(web.replies()[1].len() / PAGE, 200);
        let twice = if is_added_later { 200 * PAGE } else { 0 };
        assert!(web.take_sent() < state.len() * 101 / 100 + twice);
        assert!(!open.arrival().is_learning);
    }
}

#[tokio::test]
async fn a_read_does_not_wait_for_ever_behind_the_working_set() {
    let web = Web::new().await;
    let site = site().await;
    let state = noise(1, 12 * MIB);
    record(&state, &web.dir.path().join("start"));
    web.export("one --working-set start", &state).await;
    let [a] = &site.nodes(&[&web.flag()]).await;
    web.long_ranges.set_open(false);
    let open = states(a).open("one").await.unwrap();
    eventually("the working set is held up", async || web.replies().len() == 2).await;
    read_pages(&open, &pages()[..1], &state).await;
}

#[tokio::test]
async fn a_working_set_that_is_added_later_leaves_a_child_its_patches() {
    let web = Web::new().await;
    let site = site().await;
    let base = noise(1, 12 * MIB);
    let mut child = base.clone();
    child.iter_mut().step_by(PAGE).for_each(|byte| *byte ^= 1);
    record(&child, &web.dir.path().join("start"));
    web.export("base", &base).await;
    web.export("child --parent base", &child).await;
    web.export("child --parent base --working-set start", &child).await;
    let [a] = &site.nodes(&[&web.flag()]).await;
    pull(a, "base", &base).await.unwrap();
    assert!(pull(a, "child", &child).await.unwrap().backhaul_bytes < MIB as u64 / 2);
}

#[tokio::test]
async fn a_site_learns_from_the_first_start_what_any_node_fetches_first() {
    let web = Web::new().await;
    let site = site().await;
    let state = noise(1, 12 * MIB);
    web.export("one", &state).await;
    let [a] = site.nodes(&[&web.flag()]).await;
    let open = states(&a).open("one").fetch(Fetch::WhenRead).await.unwrap();
    assert!(open.arrival().is_learning);
    let last_pages: Vec<_> = (2000..3072).step_by(100).collect();
    read_pages(&open, &last_pages, &state).await;
    drop(open);
    eventually("it is learnt", async || sets_on(&site, "a") == 1).await;
    states(&a).remove("one").await.unwrap();
    eventually("its pages are gone", async || pack_bytes(&site, "a") == 0).await;

    let nodes = [a];
    let b = site.node("b", &nodes, &[&web.flag()]).await;
    b.sees(&["a", "b"]).await;
    web.take_sent();
    web.long_ranges.set_open(false);
    let _open = states(&b).open("one").await.unwrap();
    // Nothing is read, and the rest of the state is held up at its first pages.
    let has_come = |page: &usize| {
        let start = &state[page * PAGE..][..8];
        web.replies().iter().any(|body| body.windows(8).any(|bytes| bytes == start))
    };
    eventually("the pages have come", async || last_pages.iter().all(has_come)).await;
}

#[tokio::test]
async fn a_pushed_working_set_reaches_every_node() {
    let site = site().await;
    let [a, b, c] = &site.nodes(&[]).await;
    let state = noise(1, 12 * MIB);
    fs::write(site.dir().join("memory"), &state).unwrap();
    record(&state, &site.dir().join("start"));
    assert_eq!(vm(&site, a, "push one memory").await.0, 0);
    assert_eq!(vm(&site, b, "push one memory --working-set start").await.0, 0);
    assert_eq!(["a", "b", "c"].map(|node| sets_on(&site, node)), [1; 3]);
    let open = states(c).open("one").await.unwrap();
    assert!(!open.arrival().is_learning);
    read_pages(&open, &pages(), &state).await;
}

#[tokio::test]
async fn a_damaged_record_or_that_of_another_state_is_refused_by_name() {
    let web = Web::new().await;
    let site = site().await;
    let [a] = &site.nodes(&[]).await;
    let state = noise(1, MIB);
    fs::write(site.dir().join("memory"), &state).unwrap();
    let path = |name| site.dir().join(name);
    record(&noise(2, MIB), &path("other"));
    record(&state, &path("flipped"));
    flip_middle(&path("flipped"));
    fs::write(path("empty"), "").unwrap();
    for (name, why) in [
        ("other", "recorded from another state"),
        ("flipped", "cut or damaged"),
        ("empty", "no record of a working set"),
        ("memory", "no record of a working set"),
        ("absent", "No such file"),
    ] {
        let flag = format!("--working-set {}", path(name).display());
        let (status, _, stderr) = vm(&site, a, &format!("push one memory {flag}")).await;
        for (status, stderr) in
            [(status, stderr), web.try_export(&format!("one {flag}"), &state).await]
        {
            assert!(
                status != 0 && stderr.contains(&format!("{name}: ")) && stderr.contains(why),
                "{stderr}"
            );
        }
    }
    assert!(names(a).await.is_empty() && files_in(&web.dir.path().join("web/states")).is_empty());
}

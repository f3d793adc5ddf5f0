//! A site whose origin is another site.

use super::*;

#[tokio::test]
async fn a_parent_keeps_what_is_small_and_points_to_a_child_for_the_rest() {
    let (origin, version) = versioned(|head, body| head.header("age", "100").sized(body)).await;
    let site = Site::new(&origin);
    let config = |name: &str, text: String| {
        fs::write(site.dir().join(format!("{name}.toml")), text).unwrap();
        format!("--config={}", site.dir().join(format!("{name}.toml")).display())
    };
    let proxy = |node: &Node| format!("http://{}", node.process.addresses().http);
    let flags = [
        "--parent",
        "--disk=0",
        "--memory=1MiB",
        "--origin",
        &origin.url,
        &config("parent", "".into()),
    ];
    let parent = site.bare("parent", &flags).await;
    let to_parent = format!("--origin={}", proxy(&parent));
    let own = config("first", "".into());
    let first = site.bare("first", &[&to_parent, &own]).await;
    let second = site.bare("second", &[&to_parent]).await;
    config("first", format!("child-url = '{}'", proxy(&first)));
    config("parent", format!("child = ['{}']", proxy(&first)));
    eventually("both know", async || {
        ["first", "parent"].iter().all(|name| site.log(name).contains("reloaded"))
    })
    .await;

    let get = async |node: &Node, size: usize, name: &str| {
        let reply = node.get(Door::Http1, &format!("/{size}/{name}"), &[]).await;
        assert!(reply.header("age").parse::<u64>().unwrap() >= 100);
        assert!(reply.bytes().await.unwrap() == content(version.get(), size));
        for node in [node, &parent] {
            let is_done = async || node.metric("cloudlet_store_uncommitted").await == 0;
            eventually("it is stored, and the parent has its pointer", is_done).await;
        }
    };
    for size in [10, 3 * MIB] {
        get(&first, size, "a").await;
        get(&second, size, "a").await;
    }
    assert_eq!((origin.fetches(), parent.metric("cloudlet_store_objects").await), (2, 1));
    assert!(!origin.last_headers().contains_key("cloudlet-holder"));

    // The child has not heard of the purge yet, and its copy must not be passed on.
    get(&first, 3 * MIB, "b").await;
    version.next();
    parent.purge(r#"{"tag": "b"}"#).await;
    get(&second, 3 * MIB, "b").await;

    let stranger = echo().await;
    let path = format!("/{}/c", 3 * MIB);
    let planted = [("cloudlet-holder", &*format!("{}{path}", stranger.url))];
    parent.get(Door::Http1, &path, &planted).await.bytes().await.unwrap();
    get(&second, 3 * MIB, "c").await;
    let call =
        serde_json::json!({"requests": [{"path": path, "headers": {planted[0].0: planted[0].1}}]});
    let batch = parent.send("POST", "/.well-known/cloudlet/batch", &[], &call.to_string()).await;
    assert!(batch.text().await.contains("200"));
    get(&parent, 3 * MIB, "c").await;
    assert_eq!(stranger.fetches(), 0);
}

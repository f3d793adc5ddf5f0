//! Whatever becomes of a cloudlet, the app gets its reply.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use cloudlet_sdk::Reach;
use tokio::{io::AsyncReadExt, net::TcpListener, time};

use super::*;

#[tokio::test]
async fn a_frozen_or_dead_cloudlet_gives_way_to_the_next_and_then_to_the_cloud() {
    let origin = echo().await;
    let site = Site::new(&origin);
    let first = site.node("a", &[], &[]).await;
    let mut second = site.node("b", &[], &[]).await;
    let both = builder(&[&address(&first), &address(&second)]).build().unwrap();
    let only_first = client(&first);
    source(&only_first, &origin, "/a").await;

    first.signal(Signal::STOP);
    assert_eq!(source(&both, &origin, "/a").await, Source::Origin);
    assert_eq!(source(&only_first, &origin, "/a").await, Source::Direct);
    second.end(Signal::KILL).await;
    assert_eq!(source(&both, &origin, "/a").await, Source::Direct);
    let no_cloud = both.get(&origin.url).reach(Reach::Cloudlets);
    assert!(matches!(no_cloud.await, Err(Error::NoCloudlet(_))));

    first.signal(Signal::CONT);
    eventually("it returns", async || source(&both, &origin, "/a").await == Source::Local).await;
}

#[tokio::test]
async fn under_load_the_app_sees_no_error_and_no_wrong_byte_and_returns_later() {
    let (origin, _) = versioned(|head, body| head.sized(body)).await;
    let site = Site::new(&origin);
    let [mut node] = site.nodes(&[]).await;
    let wire = Wire::to(&node).await;
    let client = Client::builder().cloudlet(&wire.address).build().unwrap();
    let [direct, cached] = [(); 2].map(|()| AtomicUsize::new(0));

    let load =
        stream::iter([10, 100_000, 3 * MIB].into_iter().cycle()).for_each_concurrent(8, |size| {
            let request = client.get(format!("{}/{size}", origin.url));
            let counts = [&direct, &cached];
            async move {
                let reply = request.await.unwrap();
                let source = reply.source();
                assert!(
                    reply.bytes().await.unwrap() == content(0, size),
                    "{size} bytes from {source}"
                );
                counts[usize::from(source != Source::Direct)].fetch_add(1, SeqCst);
            }
        });
    let twenty_more = async |count: &AtomicUsize| {
        let before = count.load(SeqCst);
        eventually("replies come from there", async || count.load(SeqCst) > before + 20).await;
    };
    let faults = async {
        twenty_more(&cached).await;
        wire.set(Fault::Drop);
        twenty_more(&direct).await;
        wire.set(Fault::None);
        twenty_more(&cached).await;
        node.signal(Signal::STOP);
        twenty_more(&direct).await;
        node.signal(Signal::CONT);
        twenty_more(&cached).await;
        node.end(Signal::KILL).await;
        twenty_more(&direct).await;
    };
    tokio::select! {
        () = load => unreachable!("the load is endless"),
        () = faults => {}
    }
}

#[tokio::test]
async fn a_slow_origin_is_asked_once_unless_the_cloudlet_freezes_meanwhile() {
    let gate = Gate::closed();
    let held = gate.clone();
    let origin =
        Origin::new(move |_| fresh().streaming(held.between("a".into(), Ok("b".into())))).await;
    let site = Site::new(&origin);
    let [node] = &site.nodes(&[]).await;
    let wire = Wire::to(node).await;
    let client = builder(&[&wire.address]).build().unwrap();
    client.discover().await;

    let mut reply = client.get(&origin.url).await.unwrap();
    assert_eq!(reply.chunk().await.unwrap().unwrap(), "a");
    let faults = async {
        for _ in 0..3 {
            let before = wire.bytes();
            eventually("it pings", async || wire.bytes() > before).await;
        }
        assert_eq!(origin.fetches(), 1);
        node.signal(Signal::STOP);
        eventually("it asks the cloud", async || origin.fetches() == 2).await;
        gate.set_open(true);
    };
    assert_eq!(tokio::join!(reply.bytes(), faults).0.unwrap(), "b");
}

#[tokio::test]
async fn a_cloudlet_that_was_down_is_asked_when_the_cloud_cannot_be_reached() {
    let origin = echo().await;
    let backhaul = Wire::to_address(origin.url.replace("http://", "")).await;
    let url = format!("http://{}", backhaul.address);
    let site = Site::new(&origin);
    let node = site.bare("a", &["--origin", &url]).await;
    let client = client(&node);
    assert_eq!(summary(client.get(&url)).await, "origin: /");

    node.signal(Signal::STOP);
    assert!(client.discover().await[0].problem.is_some());
    node.signal(Signal::CONT);
    backhaul.set(Fault::Drop);
    assert_eq!(summary(client.get(&url)).await, "local: /");
}

#[tokio::test]
async fn after_a_change_of_network_nothing_waits_on_a_dead_connection() {
    let origin = echo().await;
    let site = Site::new(&origin);
    let [node] = &site.nodes(&[]).await;
    let to_node = Wire::to(node).await;
    let to_cloud = Wire::to_address(origin.url.replace("http://", "")).await;
    let hour = Duration::from_secs(3600);
    let client = builder(&[&to_node.address]).deadline(hour).cloud_timeout(hour).build().unwrap();
    client.discover().await;

    to_cloud.set(Fault::Drop);
    let unrouted = tokio::spawn(summary(client.get(format!("http://{}/a", to_cloud.address))));
    eventually("it has gone to the cloud", async || to_cloud.open() == 1).await;
    to_node.set(Fault::Drop);
    tokio::task::yield_now().await;
    [&to_node, &to_cloud].into_iter().for_each(|wire| wire.set(Fault::None));

    client.network_changed();
    assert_eq!(unrouted.await.unwrap(), "direct: /a");
    assert_eq!(summary(client.get(&origin.url)).await, "origin: /");
}

#[tokio::test]
async fn a_request_that_is_not_safe_to_repeat_is_sent_once() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/order", listener.local_addr().unwrap());
    let client = builder(&[]).build().unwrap();
    let orders = Arc::new(AtomicUsize::new(0));
    let moving = client.clone();
    let taken = orders.clone();
    tokio::spawn(async move {
        loop {
            let (mut stream, _) = listener.accept().await.unwrap();
            assert!(stream.read(&mut [0; 1024]).await.unwrap() > 0);
            taken.fetch_add(1, SeqCst);
            moving.network_changed();
            tokio::task::yield_now().await;
        }
    });
    assert!(matches!(client.send(Method::POST, &url, "1").await, Err(Error::Unreachable { .. })));
    assert_eq!(orders.load(SeqCst), 1);
}

#[tokio::test]
async fn an_idle_client_sends_nothing_even_to_a_cloudlet_that_is_down() {
    let origin = echo().await;
    let site = Site::new(&origin);
    let [node] = &site.nodes(&[]).await;
    let well = Wire::to(node).await;
    let down = Wire::to(node).await;
    down.set(Fault::Drop);
    let client = builder(&[&well.address, &down.address]).build().unwrap();
    client.discover().await;
    source(&client, &origin, "/a").await;
    eventually("the probes are over", async || down.open() == 0).await;

    let before = well.bytes();
    time::pause();
    for second in 1..=600 {
        time::sleep(Duration::from_secs(1)).await;
        // Closing the connection is its last word, at 30 s.
        assert!(well.bytes() <= before + if second < 20 { 0 } else { 64 }, "after {second} s");
        assert_eq!(down.open(), 0);
    }
    time::resume();
    eventually("it has hung up", async || well.open() == 0).await;
}

#[tokio::test]
async fn cancelling_hangs_up_on_the_origin_and_dropping_the_client_on_the_node() {
    let gate = Gate::closed();
    let origin = Origin::new(move |_| {
        http::Response::builder()
            .header("cache-control", "no-store")
            .streaming(gate.between("a".into(), Ok("b".into())))
    })
    .await;
    let backhaul = Wire::to_address(origin.url.replace("http://", "")).await;
    let url = format!("http://{}", backhaul.address);
    let site = Site::new(&origin);
    let node = site.bare("a", &["--origin", &url]).await;
    let wire = Wire::to(&node).await;
    for client in [builder(&[&wire.address]), builder(&[])].map(|client| client.build().unwrap()) {
        let reply = client.get(&url).await.unwrap();
        assert_eq!(backhaul.open(), 1);
        drop(reply);
        eventually("the transfer ends", async || backhaul.open() == 0).await;
    }
    eventually("the connection is closed", async || wire.open() == 0).await;
}

#[tokio::test]
async fn a_site_that_is_cut_off_from_the_origin_is_waited_for_once() {
    let origin = echo().await;
    let direct = origin.url.replace("http://", "");
    let backhaul = Wire::to_address(direct).await;
    let site = Site::new(&origin);
    backhaul.set(Fault::Drop);
    let routes = format!("[[route]]\nhost = '127.0.0.1'\norigin = 'http://{}'", backhaul.address);
    std::fs::write(site.dir().join("routes"), routes).unwrap();
    let config = format!("--config={}", site.dir().join("routes").display());
    let node = site.bare("a", &[&config, "--origin-timeout=1h"]).await;
    let client = builder(&[&address(&node)]).cloud_timeout(Duration::from_secs(5)).build().unwrap();
    assert_eq!(source(&client, &origin, "/a").await, Source::Direct);

    let next = client.get(format!("{}/b", origin.url)).reach(Reach::Cloudlets).await;
    assert!(next.unwrap_err().to_string().ends_with(&format!(" {DEADLINE:?}")));
}

#[tokio::test]
async fn a_cloudlet_that_sheds_its_load_gives_way_to_the_cloud() {
    let shed =
        |_| fresh().header("content-type", "application/grpc").header("grpc-status", "8").sized("");
    let origin = echo().await;
    let overloaded = Origin::new(shed).await;
    let client = builder(&[overloaded.url.trim_start_matches("http://")]).build().unwrap();
    assert_eq!(source(&client, &origin, "/a").await, Source::Direct);
    assert!(overloaded.fetches() > 0);
}

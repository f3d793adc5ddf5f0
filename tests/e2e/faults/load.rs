//! Clients that stall, and an origin that hangs. `tests/bench/stalled` measures the memory.

use std::net::SocketAddr;

use cloudlet_proto::v1::{PullRequest, state_service_client::StateServiceClient};
use futures_util::{StreamExt, future::join_all, stream::FuturesUnordered};
use http::Request;
use hyper::client::conn::http2::SendRequest;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::net::TcpSocket;

use super::*;

#[tokio::test]
async fn stalled_readers_at_any_door_give_their_memory_back_and_then_read_on() {
    const SIZE: usize = 8 * MIB;
    for no_store in [false, true] {
        let (origin, version) = versioned(move |head, body| {
            let head = head.header("accept-ranges", "bytes");
            if no_store { head.header("cache-control", "no-store") } else { head }.sized(body)
        })
        .await;
        let site = Site::new(&origin);
        let nodes =
            site.nodes::<2>(&["--transfer-memory=8MiB", "--memory=4MiB", "--disk=16MiB"]).await;
        let mut stalled = Vec::new();
        for (number, door) in (0..60).zip(DOORS.into_iter().cycle()) {
            stalled.push(nodes[0].get(door, &format!("/{SIZE}/{number}"), &[]).await);
        }
        for node in &nodes {
            let is_within =
                async || node.metric("cloudlet_transfers_memory_bytes").await <= 8 << 20;
            eventually("the budget is kept", is_within).await;
        }
        let newcomer = nodes[0].get(Door::Http1, &format!("/{SIZE}/new"), &[]).await;
        for got in stalled.into_iter().step_by(10).chain([newcomer]) {
            assert!(got.bytes().await.unwrap() == content(version.get(), SIZE));
        }
        for node in &nodes {
            eventually("all is freed", async || {
                node.metric("cloudlet_transfers_memory_bytes").await == 0
            })
            .await;
        }
    }
}

#[tokio::test]
async fn stalled_pulls_on_one_node_keep_no_push_or_other_pull_from_ending() {
    let site = Site::new(&echo().await);
    let [a, b] = &site.nodes(&[]).await;
    let large = noise(1, 8 * MIB);
    push(a, "large", &large).await.unwrap();
    let stall = async |_| {
        let call = PullRequest { name: "large".into(), ..PullRequest::default() };
        let mut events =
            StateServiceClient::new(b.channel()).pull(call).await.unwrap().into_inner();
        events.message().await.unwrap();
        events
    };
    let mut stalled = join_all((0..64).map(stall)).await;
    for (node, name) in [(a, "one"), (b, "two")] {
        let state = noise(2, MIB);
        assert_eq!(push(node, name, &state).await.unwrap().state.holders, ["a", "b"]);
        pull(b, name, &state).await.unwrap();
    }
    // Their windows have been taken back to make room, and are gathered again.
    for mut events in stalled.drain(..).step_by(16) {
        let mut bytes = Vec::new();
        while let Some(message) = events.message().await.unwrap() {
            if let Some(cloudlet_proto::v1::pull_response::Event::Data(data)) = message.event {
                bytes.extend(data);
            }
        }
        assert!(bytes == large);
    }
}

async fn http2_from(address: [u8; 4], node: &Node) -> SendRequest<String> {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(SocketAddr::from((address, 0))).unwrap();
    let stream = TokioIo::new(socket.connect(node.process.addresses().http).await.unwrap());
    let (sender, connection) =
        hyper::client::conn::http2::handshake(TokioExecutor::new(), stream).await.unwrap();
    tokio::spawn(connection);
    sender
}

#[tokio::test]
async fn a_flood_that_waits_on_a_hung_origin_leaves_other_routes_and_other_clients_served() {
    // It takes no connection, so that the flood needs no open files in this process.
    let hung = TcpSocket::new_v4().unwrap();
    hung.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let hung = hung.listen(4096).unwrap();
    let origin = echo().await;
    let site = Site::new(&origin);
    let config = site.dir().join("config.toml");
    let route =
        format!("[[route]]\nprefix = '/hung'\norigin = 'http://{}'", hung.local_addr().unwrap());
    fs::write(&config, route).unwrap();
    let [node] =
        &site.nodes(&[&format!("--config={}", config.display()), "--origin-timeout=10m"]).await;

    let mut flooder = http2_from([127, 0, 0, 1], node).await;
    let mut ask = |path: String| {
        flooder
            .send_request(Request::get(format!("http://site{path}")).body(String::new()).unwrap())
    };
    let mut flood: FuturesUnordered<_> =
        (0..3500).map(|number| ask(format!("/hung/{number}"))).collect();
    for _ in 3072..3500 {
        assert_eq!(flood.next().await.unwrap().unwrap().status(), 503);
    }
    for door in DOORS {
        assert_eq!(node.get(door, &format!("/{door:?}"), &[]).await.status, 200);
    }
    let mut other = http2_from([127, 0, 0, 2], node).await;
    let _waits =
        other.send_request(Request::get("http://site/hung/other").body(String::new()).unwrap());
    eventually("it has a fill", async || node.metric("cloudlet_link_requests").await == 3073).await;
}

//! Clients and origins that stall, and more requests than a node takes. In this crate's tests, the
//! limits on requests are lower.

use std::time::Duration;

use bytes::Bytes;
use cloudlet_proto::v1::{GetRequest, cache_service_client::CacheServiceClient};
use futures_util::{
    StreamExt,
    stream::{self, FuturesUnordered},
};
use http::Request;
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::{Instant, sleep, timeout},
};
use tonic::Code;

use super::{
    client::{self, Door},
    world::World,
};
use crate::net::{CLIENT_TIMEOUT, socket};

const A_LITTLE: Duration = Duration::from_secs(2);

fn one_node(flags: &str) -> World {
    let mut world = World::new(1);
    world.add("node", &format!("--disk=0 {flags}"));
    world.pass(A_LITTLE);
    world
}

#[test]
fn a_client_that_never_finishes_its_request_is_hung_up_on() {
    let starts = ["", "P", "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", "GET /0 HTTP/1.1\r\nhost:"];
    let stall = async |(port, start): (u16, &str)| {
        let mut stream = socket::connect(&format!("node:{port}")).await.unwrap();
        let began = Instant::now();
        stream.write_all(start.as_bytes()).await.unwrap();
        _ = stream.read_to_end(&mut Vec::new()).await;
        began.elapsed()
    };
    let all = starts.map(|start| (7070, start)).into_iter().chain([(7072, "\x16")]);
    for time in one_node("")
        .run(futures_util::future::join_all(all.map(move |one| async move { stall(one).await })))
    {
        assert!(time.abs_diff(CLIENT_TIMEOUT) < A_LITTLE, "{time:?}");
    }
}

#[test]
fn a_stream_that_is_not_read_is_reset_and_one_that_is_read_slowly_goes_on() {
    // A wait for the origin that was under way wakes the stream once, which restarts its time.
    one_node("--origin-timeout=5s").run(async {
        let client = client::http_client(true);
        let mut stalled = client.get("http://node:7070/endless".parse().unwrap()).await.unwrap();
        let call = GetRequest { url: "http://cloud/endless".into(), headers: Vec::new() };
        let mut grpc = CacheServiceClient::new(client::channel("node"));
        let mut stalled_call = grpc.get(call.clone()).await.unwrap().into_inner();
        let mut slow = grpc.get(call).await.unwrap().into_inner();
        for _ in 0..4 {
            sleep(CLIENT_TIMEOUT / 3).await;
            let mut read = 0;
            while read < 2 << 20 {
                read += slow.message().await.unwrap().unwrap().data.len();
            }
        }
        // Only what had been sent before the reset is left.
        let left = stalled.body_mut().into_data_stream().take(1000).collect::<Vec<_>>().await;
        assert!(left.iter().any(Result::is_err));
        assert!((&mut stalled_call).take(1000).any(async |piece| piece.is_err()).await);
    });
}

#[test]
fn a_call_whose_message_never_comes_is_ended() {
    let (reply, time) = one_node("").run(async {
        let stream = TokioIo::new(socket::connect("node:7071").await.unwrap());
        let (mut sender, connection) =
            hyper::client::conn::http2::handshake(TokioExecutor::new(), stream).await.unwrap();
        tokio::spawn(connection);
        let request = Request::post("http://node/cloudlet.v1.CacheService/Get")
            .header("content-type", "application/grpc");
        let never = StreamBody::new(stream::pending::<std::io::Result<Frame<Bytes>>>());
        let began = Instant::now();
        (sender.send_request(request.body(never).unwrap()).await.unwrap(), began.elapsed())
    });
    assert_eq!(
        tonic::Status::from_header_map(reply.headers()).unwrap().code(),
        Code::DeadlineExceeded
    );
    assert!(time.abs_diff(CLIENT_TIMEOUT) < A_LITTLE);
}

#[test]
fn past_its_limits_a_node_refuses_at_once_and_still_serves_what_it_has() {
    one_node("").run(async {
        client::get("node", Door::Http, 0, 0).await.unwrap();
        let client = client::http_client(true);
        let began = Instant::now();
        let ask = |method: &str, number| {
            let request =
                Request::builder().method(method).uri(format!("http://node:7070/silent/{number}"));
            client.request(request.body("".into()).unwrap())
        };
        for method in ["POST", "GET"] {
            let mut replies: FuturesUnordered<_> =
                (0..65).map(|number| ask(method, number)).collect();
            let refusal = replies.next().await.unwrap().unwrap();
            assert_eq!(refusal.status(), 503);
            assert!(
                refusal
                    .collect()
                    .await
                    .unwrap()
                    .to_bytes()
                    .ends_with(b"too many fetches under way\n")
            );
            tokio::task::spawn_local(replies.count());
        }
        let miss = client::get("node", Door::Grpc, 2, 0).await.unwrap_err();
        assert_eq!(miss.downcast_ref::<tonic::Status>().unwrap().code(), Code::ResourceExhausted);
        client::get("node", Door::Http, 0, 0).await.unwrap();

        let mut grpc = CacheServiceClient::new(client::channel("node"));
        let mut waiting = Vec::new();
        let refusal = loop {
            match grpc
                .watch_invalidations(cloudlet_proto::v1::WatchInvalidationsRequest::default())
                .await
            {
                Ok(stream) => waiting.push(stream),
                Err(status) => break status,
            }
        };
        assert_eq!((waiting.len(), refusal.code()), (256 * 3 / 4, Code::ResourceExhausted));
        assert!(began.elapsed() < Duration::from_secs(20));

        // The silent origin times out, which makes room again.
        sleep(Duration::from_secs(30)).await;
        client::get("node", Door::Http, 2, 0).await.unwrap();
    });
}

#[test]
fn an_idle_http2_connection_is_closed_though_it_answers_pings_and_a_busy_one_is_not() {
    let lasts = async |port: u16, path: &str| {
        let stream = TokioIo::new(socket::connect(&format!("node:{port}")).await.unwrap());
        let (mut sender, connection) =
            hyper::client::conn::http2::handshake(TokioExecutor::new(), stream).await.unwrap();
        let connection = tokio::spawn(connection);
        let request = Request::get(format!("http://node:{port}{path}")).body(String::new());
        let reply = sender.send_request(request.unwrap()).await.unwrap();
        tokio::spawn(reply.into_body().into_data_stream().count());
        let began = Instant::now();
        _ = timeout(3 * CLIENT_TIMEOUT, connection).await;
        began.elapsed()
    };
    let (proxy, grpc, busy) = one_node("").run(async move {
        tokio::join!(lasts(7070, "/0"), lasts(7071, "/"), lasts(7070, "/feed"))
    });
    for idle in [proxy, grpc] {
        assert!((CLIENT_TIMEOUT..CLIENT_TIMEOUT * 4 / 3).contains(&idle), "{idle:?}");
    }
    assert!(busy >= 3 * CLIENT_TIMEOUT);
}

#[test]
fn an_endless_feed_is_dropped_within_ten_seconds_of_its_last_client_whoever_has_started_it() {
    let mut world = World::new(1);
    world.add("a", "--disk=0");
    world.add("b", "--disk=0 --join=a:7072");
    world.wait_until("they are one site", 5 * A_LITTLE, |world| world.agree(&["a", "b"]));
    let is_at_rest = |world: &World| world.is_at_rest("a") && world.is_at_rest("b");
    for (node, door) in ["a", "b"]
        .into_iter()
        .flat_map(|it| [Some(Door::Http), Some(Door::Grpc), None].map(|door| (it, door)))
    {
        match door {
            Some(door) => {
                let follow = async move {
                    timeout(10 * A_LITTLE, client::follow(node, door, "/feed")).await
                };
                assert!(world.run(follow).is_err(), "it lasts for as long as its client does");
            }
            None => world.run(client::prefetch(node, "/feed")).unwrap(),
        }
        world.pass(A_LITTLE / 4);
        assert!(door.is_some() || !is_at_rest(&world));
        world.wait_until("it is dropped", 5 * A_LITTLE - A_LITTLE / 4, is_at_rest);
    }
}

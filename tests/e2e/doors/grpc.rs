//! The calls that only the cache API has.

use cloudlet_proto::v1::{
    BatchGetRequest, GetRequest, PrefetchRequest, batch_get_response::Event,
    cache_service_client::CacheServiceClient,
};
use tonic::Code;
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};

use crate::harness::*;

#[tokio::test]
async fn a_slow_or_failed_request_does_not_hold_up_its_batch() {
    let gate = Gate::closed();
    let held = gate.clone();
    let origin = Origin::new(move |request| match request.uri().path() {
        "/slow" => fresh().streaming(held.between("sl".into(), Ok("ow".into()))),
        _ => fresh().sized(content(1, MIB)),
    });
    let origin = origin.await;
    let site = Site::new(&origin);
    let [node] = &site.nodes(&[]).await;
    let at = |url: &str| GetRequest { url: url.into(), headers: Vec::new() };
    let requests = vec![
        node.request("/slow", &[]),
        at("http://127.0.0.1:1/"),
        at("?"),
        node.request("/big", &[]),
    ];
    let mut client = CacheServiceClient::new(node.channel());
    let mut events = client.batch_get(BatchGetRequest { requests }).await.unwrap().into_inner();

    let mut bodies = vec![Vec::new(); 4];
    let mut codes = [None; 4];
    while let Some(event) = events.message().await.unwrap() {
        match event.event.unwrap() {
            Event::Piece(piece) => bodies[event.index as usize].extend(piece.data),
            Event::End(end) => codes[event.index as usize] = Some(Code::from(end.code)),
        }
        gate.set_open(codes[1..].iter().all(Option::is_some));
    }
    assert_eq!(
        codes,
        [Code::Ok, Code::FailedPrecondition, Code::InvalidArgument, Code::Ok].map(Some)
    );
    assert!(bodies[0] == b"slow" && bodies[3] == content(1, MIB));

    let too_many = client.batch_get(BatchGetRequest { requests: vec![at(""); 1025] }).await;
    assert_eq!(too_many.unwrap_err().code(), Code::InvalidArgument);
}

#[tokio::test]
async fn a_hinted_object_is_here_when_it_is_asked_for() {
    let origin = echo().await;
    let site = Site::new(&origin);
    let [node] = &site.nodes(&[]).await;
    let requests = vec![node.request("/a", &[]), GetRequest::default()];
    let hinted =
        CacheServiceClient::new(node.channel()).prefetch(PrefetchRequest { requests }).await;
    assert_eq!(hinted.unwrap().into_inner().accepted, 1);

    eventually("it is stored", async || node.metric("cloudlet_store_objects").await == 1).await;
    assert_eq!(node.get(Door::Http1, "/a", &[]).await.text().await, "/a");
    assert_eq!(origin.fetches(), 1);
}

#[tokio::test]
async fn the_health_service_reports_serving() {
    let origin = echo().await;
    let site = Site::new(&origin);
    let [node] = &site.nodes(&[]).await;
    for service in ["", "cloudlet.v1.CacheService", "cloudlet.v1.RouteService"] {
        let health = HealthClient::new(node.channel())
            .check(HealthCheckRequest { service: service.into() })
            .await;
        assert_eq!(health.unwrap().into_inner().status(), ServingStatus::Serving);
    }
}

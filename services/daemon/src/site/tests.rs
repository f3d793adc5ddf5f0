//! Faults that need a hand inside the node: a name server that lags, and views that disagree.

use std::{io, net::SocketAddr};

use cloudlet_core::{Key, Rules};
use cloudlet_proto::v1::{GetRequest, cache_service_client::CacheServiceClient};
use futures_util::TryStreamExt;
use http::HeaderMap;
use hyper_util::service::TowerToHyperService;
use tokio::{
    net::TcpListener,
    sync::watch,
    time::{Instant, timeout},
};
use tonic::transport::Endpoint;

use super::{identity::Identity, tls::Tls, *};
use crate::{
    Config, Node,
    config::{Address, Secret},
    net::{self, Shutdown},
    origin::OriginClient,
};

fn config(dir: &tempfile::TempDir, name: &str, flag: &str) -> Config {
    let key = dir.path().join("key");
    std::fs::write(&key, "k".repeat(32)).unwrap();
    let flags = format!(
        "--name={name} --data-dir={} --cluster-key-file={} --disk=0 --peer-timeout=10s {flag} \
        --listen=127.0.0.1:0 --grpc-listen=127.0.0.1:0 --peer-listen=127.0.0.1:0 --admin-listen=127.0.0.1:0",
        dir.path().join(name).display(),
        key.display(),
    );
    Config::from_flags(&flags.split(' ').collect::<Vec<_>>()).unwrap()
}

/// Has no records until it is given some, and tells when it was last asked.
struct LaggingDns {
    records: RwLock<Vec<SocketAddr>>,
    asked: watch::Sender<Instant>,
}

#[async_trait]
impl Resolver for LaggingDns {
    async fn resolve(&self, _: &Address) -> io::Result<Vec<SocketAddr>> {
        self.asked.send_replace(Instant::now());
        let records = self.records.read().clone();
        if records.is_empty() { Err(io::Error::other("no such name")) } else { Ok(records) }
    }
}

#[tokio::test]
async fn nodes_whose_join_name_has_no_records_for_ten_seconds_merge_afterwards() {
    let (dir, start) = (tempfile::tempdir().unwrap(), Instant::now());
    let dns = Arc::new(LaggingDns { records: RwLock::default(), asked: watch::Sender::new(start) });
    let mut nodes = Vec::new();
    for name in ["a", "b", "c"] {
        let config = config(&dir, name, "--join=site.test:7072");
        nodes.push(Node::start_with(config, dns.clone()).await.unwrap());
    }
    let merge = async {
        dns.asked.subscribe().wait_for(|&at| at >= start + Duration::from_secs(10)).await.unwrap();
        assert!(nodes.iter().all(|node| node.context.site.peers().is_empty()));

        *dns.records.write() = nodes.iter().filter_map(|node| node.addresses().peer).collect();
        let mut asked = dns.asked.subscribe();
        while !nodes.iter().all(|node| node.context.site.peers().len() == 2) {
            asked.changed().await.unwrap();
        }
    };
    timeout(Duration::from_secs(60), merge).await.expect("the nodes gave up, or never merged");
}

#[tokio::test]
async fn two_nodes_that_take_each_other_for_the_home_answer_through_both_doors() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let origin = format!("http://{}", listener.local_addr().unwrap());
    let app = axum::Router::new().fallback(async || ([("cache-control", "max-age=60")], "body"));
    let shutdown = Shutdown::default();
    net::serve(listener, None, move |_| TowerToHyperService::new(app.clone()), &shutdown);

    let dir = tempfile::tempdir().unwrap();
    let [a, b] = ["a", "b"].map(|name| config(&dir, name, &format!("--origin={origin}")));
    let tls = Tls::new(a.cluster_keys().unwrap(), &shutdown).unwrap();
    let (a, b) = (Node::start(a).await.unwrap(), Node::start(b).await.unwrap());
    for (node, other) in [(&a, &b), (&b, &a)] {
        let address = other.addresses().peer.unwrap().to_string();
        let giant =
            Identity { name: other.name().into(), address, generation: 1, capacity: 1 << 60 };
        let link = Arc::new(Link::new(giant, &tls).unwrap());
        node.context.site.change(|links| _ = links.insert(link.member.name.clone(), link));
    }

    let http = OriginClient::new(&[], Duration::from_secs(30), &Secret::random());
    let grpc = Endpoint::new(format!("http://{}", b.addresses().grpc)).unwrap().connect_lazy();
    for path in 0..20 {
        let by_http = async {
            let url = Key::new(format!("http://{}/{path}", a.addresses().http));
            let reply = http
                .fetch(&Request::get(url, HeaderMap::new(), Rules::default()), HeaderMap::new())
                .await
                .unwrap();
            reply.body.into_stream().try_collect::<Vec<_>>().await.unwrap().concat()
        };
        let by_grpc = async {
            let request = GetRequest { url: format!("{origin}/{path}"), headers: Vec::new() };
            let pieces =
                CacheServiceClient::new(grpc.clone()).get(request).await.unwrap().into_inner();
            pieces.map_ok(|piece| piece.data).try_collect::<Vec<_>>().await.unwrap().concat()
        };
        assert_eq!(tokio::join!(by_http, by_grpc), (b"body".into(), b"body".into()));
    }
}

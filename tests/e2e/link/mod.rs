//! The way to origins: downloads that break off, connections, limits and proxies.

mod connections;
mod limits;
mod proxy;
mod resume;

use std::fs;

use http::{Request, Response, response};
use hyper::body::Incoming;
use tokio_rustls::TlsAcceptor;

use crate::harness::*;

/// The start of a reply whose body can be resumed.
fn tagged(etag: &str) -> response::Builder {
    fresh().header("etag", etag)
}

/// A lone node in front of `origin`, whose certificate `ca` has issued.
async fn node_trusting(origin: &str, ca: &Ca, flags: &[&str]) -> (Node, Site) {
    let site = Site::before(origin);
    let file = site.dir().join("ca.pem");
    fs::write(&file, ca.0.pem()).unwrap();
    let [node] = site.nodes(&[flags, &["--origin-ca-file", file.to_str().unwrap()]].concat()).await;
    (node, site)
}

fn acceptor(ca: &Ca, protocol: &str) -> Option<TlsAcceptor> {
    Some(ca.acceptor("127.0.0.1", protocol))
}

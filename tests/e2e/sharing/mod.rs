//! What crosses the link once although its URL, its user or its content changes.

mod checked;
mod differences;
mod query;
mod redirects;
mod report;
mod rights;
mod vault;

use http::{Request, Response};
use hyper::body::Incoming;

use self::vault::Vault;
use crate::harness::*;

fn header<'a>(request: &'a Request<Incoming>, name: &str) -> &'a str {
    request.headers().get(name).map_or("", |value| value.to_str().unwrap())
}

/// Asks as this `user`. The empty name is a stranger.
async fn get_as(node: &Node, user: &str, path: &str, more: Headers<'_>) -> Got {
    let login = [("authorization", user)].into_iter().filter(|_| !user.is_empty());
    node.get(Door::Http1, path, &login.chain(more.iter().copied()).collect::<Vec<_>>()).await
}

async fn body_of(got: Got) -> Vec<u8> {
    assert!(matches!(got.status, 200 | 206), "{} {:?}", got.status, got.headers);
    got.bytes().await.unwrap()
}

fn url_of(node: &Node) -> String {
    format!("http://{}", node.process.addresses().http)
}

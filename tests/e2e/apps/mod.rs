//! A site in front of applications: with logins, old devices and odd servers.

mod connections;
mod personal;
mod ranges;
mod recipes;
mod requests;
mod rewriting;
mod settings;

use std::fs;

use http::{Request, Response};
use hyper::body::Incoming;

use crate::harness::*;

fn header<'a>(request: &'a Request<Incoming>, name: &str) -> &'a str {
    request.headers().get(name).map_or("", |value| value.to_str().unwrap())
}

/// A lone node in front of `origin`, with the folder that it lives in.
async fn node_before(origin: &str, flags: &[&str]) -> (Node, Site) {
    let site = Site::before(origin);
    let [node] = site.nodes(flags).await;
    (node, site)
}

/// Two nodes with this config file, of which the second is the home of every key.
async fn pair_with(site: &Site, config: &str) -> [Node; 2] {
    let (key, file) = (site.dir().join("key"), site.dir().join("config.toml"));
    fs::write(&file, config).unwrap();
    let (key, file) = (key.to_str().unwrap(), file.to_str().unwrap());
    let flags = ["--cluster-key-file", key, "--config", file, "--peer-timeout=10s"];
    let home = site.bare("home", &[&flags[..], &["--disk=1000TiB"]].concat()).await;
    let join = format!("--join={}", home.process.addresses().peer.unwrap());
    let edge = site.bare("edge", &[&flags[..], &["--disk=0", &join]].concat()).await;
    all_see([&edge, &home], &["edge", "home"]).await;
    [edge, home]
}

/// The same, for one origin and these lines of settings.
async fn pair_before(origin: &str, settings: &str) -> ([Node; 2], Site) {
    let site = Site::before(origin);
    (pair_with(&site, &format!("origin = '{origin}'\n{settings}")).await, site)
}

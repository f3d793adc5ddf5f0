//! VM states, through the commands and the SDK.

mod cloud;
mod durability;
mod random_access;
mod transfer;
mod web;
mod working_sets;

use std::{
    fs,
    io::Cursor,
    path::{Path, PathBuf},
};

use cloudlet_sdk::{
    Client,
    states::{Cutting, Fetch, Pulled, Pushed, StateError, StateErrorKind, StateReader, States},
};

use self::web::Web;
use crate::harness::*;

const PAGE: usize = 4096;

/// Bytes that neither compress nor repeat.
pub(crate) fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

async fn site() -> Site {
    Site::new(&echo().await)
}

pub(crate) fn states(node: &Node) -> States {
    states_of([node])
}

fn states_of<'a>(nodes: impl IntoIterator<Item = &'a Node>) -> States {
    let addresses = nodes.into_iter().map(|node| node.process.addresses().grpc.to_string());
    addresses
        .fold(Client::builder(), |client, node| client.cloudlet(node))
        .build()
        .unwrap()
        .states()
}

/// Reads pages one after another, each of which must be as in `expected`.
async fn read_pages(open: &StateReader, pages: &[usize], expected: &[u8]) {
    for page in pages {
        let bytes = open.read(0, (page * PAGE) as u64, PAGE).await.unwrap();
        assert!(bytes == expected[page * PAGE..][..PAGE], "page {page} differs");
    }
}

/// The row of `cloudlet status` for a state that is open.
async fn status_of_open(site: &Site, node: &Node, name: &str) -> String {
    let status = node.command(site, "status").await.1;
    let row = status.lines().find(|line| line.starts_with(name)).unwrap_or_default();
    row.split_whitespace().collect::<Vec<_>>().join(" ")
}

/// Runs `cloudlet vm LINE` against a node.
async fn vm(site: &Site, node: &Node, line: &str) -> (i32, String, String) {
    node.command(site, &format!("vm {line}")).await
}

pub(crate) async fn push(node: &Node, name: &str, bytes: &[u8]) -> Result<Pushed, StateError> {
    states(node)
        .push(name)
        .cutting(Cutting::Pages)
        .reader("memory", Cursor::new(bytes.to_vec()))
        .await
}

/// Pulls a state, which must come out as `expected` or not at all.
pub(crate) async fn pull(node: &Node, name: &str, expected: &[u8]) -> Result<Pulled, StateError> {
    let folder = tempfile::tempdir().unwrap();
    let pulled = states(node).pull(name).to_file(folder.path().join("out")).await;
    match &pulled {
        Ok(_) => {
            assert!(fs::read(folder.path().join("out")).unwrap() == expected, "{name} differs")
        }
        Err(_) => assert_eq!(files_in(folder.path()), [] as [PathBuf; 0]),
    }
    pulled
}

async fn names(node: &Node) -> Vec<String> {
    states(node).list().await.unwrap().into_iter().map(|state| state.name).collect()
}

fn files_in(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten();
    let mut paths: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths
}

fn packs(site: &Site, node: &str) -> Vec<PathBuf> {
    files_in(&site.dir().join(node).join("vm/packs"))
}

fn pack_bytes(site: &Site, node: &str) -> usize {
    packs(site, node).iter().filter_map(|path| Some(fs::metadata(path).ok()?.len() as usize)).sum()
}

fn flip_middle(path: &Path) {
    let mut bytes = fs::read(path).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    fs::write(path, bytes).unwrap();
}

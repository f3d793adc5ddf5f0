//! Seeded histories of users, rights, revocations and outages, through every door of a site with
//! `check-access`. Whoever gets a byte of a body must have the right to it at that time.

use std::{collections::BTreeSet, env};

use bytes::Bytes;
use cloudlet_proto::v1::{
    BatchGetRequest, PrefetchRequest, batch_get_response::Event,
    cache_service_client::CacheServiceClient,
};
use futures_util::future::join_all;
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use super::*;

const USERS: [&str; 4] = ["ann", "bob", "cy", "dee"];
const STEPS: usize = 40;
const CACHE_CONTROLS: [&str; 4] = [
    "private",
    "public, max-age=600, stale-if-error=600, stale-while-revalidate=600",
    "max-age=600",
    "no-store",
];

/// Each is a way to a stored body on other routes.
const HEADERS: [&[(&str, &str)]; 9] = [
    &[],
    &[],
    &[("range", "bytes=100-199")],
    &[("range", "bytes=100-199,150-299")],
    &[("cache-control", "only-if-cached")],
    &[("cache-control", "max-stale, stale-if-error=600")],
    &[("if-none-match", "\"other\"")],
    &[("cdn-loop", "cloudlet-0; takes=zstd"), ("sec-purpose", "prefetch")],
    &[("cloudlet-grant", "")],
];

#[derive(Clone, Copy, Debug)]
enum Way {
    Door(Door),
    BatchGet,
    Prefetch,
    /// Through a site that checks nothing itself, and would keep whatever it may for ever.
    Child,
    BatchEndpoint,
}

#[derive(Debug)]
struct Attempt {
    way: Way,
    node: usize,
    user: &'static str,
    target: String,
    headers: Vec<(&'static str, String)>,
}

struct World {
    vault: Vault,
    nodes: [Node; 3],
    child: Node,
}

impl World {
    fn attempt(&self, random: &mut StdRng, seed: u64) -> Attempt {
        let others = [Way::BatchGet, Way::Prefetch, Way::Child, Way::Child, Way::BatchEndpoint];
        let way = *[&DOORS.map(Way::Door)[..], &others].concat().choose(random).unwrap();
        let user = *[&USERS[..], &["", "mallory"]].concat().choose(random).unwrap();
        let mut target =
            format!("/{}/{seed}", ["file", "file", "own", "weak"].choose(random).unwrap());
        // What a node would send its peer for the present version.
        let grant = blake3::hash(format!("\"{}\"", self.vault.state().version).as_bytes()).to_hex();
        let filled = |&(name, value): &(_, &str)| {
            (name, if value.is_empty() { &grant[..32] } else { value }.into())
        };
        let mut headers: Vec<_> = HEADERS.choose(random).unwrap().iter().map(filled).collect();
        match random.random() {
            _ if user.is_empty() => {}
            true => target += &format!("?sig={user}"),
            false => headers.push(("authorization", user.into())),
        }
        Attempt { way, node: random.random_range(0..3), user, target, headers }
    }

    /// The status and the body, unless that way gives none.
    async fn ask(&self, attempt: &Attempt) -> Option<(u16, Vec<u8>)> {
        let Attempt { way, node, user, target, .. } = attempt;
        let headers: Vec<_> =
            attempt.headers.iter().map(|(name, value)| (*name, &**value)).collect();
        let node = &self.nodes[*node];
        let requests = vec![node.request(target, &headers)];
        let mut client = CacheServiceClient::new(node.channel());
        let got = match *way {
            Way::Door(door) => node.get(door, target, &headers).await,
            Way::Child => self.child.get(Door::Http1, target, &headers).await,
            Way::Prefetch => {
                return client.prefetch(PrefetchRequest { requests }).await.ok().and(None);
            }
            Way::BatchGet => {
                let mut events =
                    client.batch_get(BatchGetRequest { requests }).await.unwrap().into_inner();
                let (mut status, mut body) = (None, Vec::new());
                while let Some(Event::Piece(piece)) =
                    events.message().await.unwrap().and_then(|it| it.event)
                {
                    status = status.or(piece.head.map(|head| head.status as u16));
                    body.extend(piece.data);
                }
                return status.map(|status| (status, body));
            }
            Way::BatchEndpoint => {
                let mut headers =
                    serde_json::Map::from_iter(headers.iter().map(|&(n, v)| (n.into(), v.into())));
                headers.insert("if-none-match".into(), "*".into());
                let call = serde_json::json!({"requests": [{"path": target, "headers": headers}]});
                let answer =
                    node.send("POST", "/.well-known/cloudlet/batch", &[], &call.to_string()).await;
                let answer: serde_json::Value = serde_json::from_str(&answer.text().await).unwrap();
                let is_confirmed =
                    matches!(answer["replies"][0]["status"].as_u64().unwrap(), 200..400);
                assert!(!is_confirmed || self.may_have(user), "{attempt:?} renews a child's copy");
                return None;
            }
        };
        for name in ["x-user", "x-first", "set-cookie", "surrogate-key"] {
            let is_anothers = |other: &&str| other != user && got.header(name).ends_with(other);
            assert!(!USERS.iter().any(is_anothers), "{attempt:?} got {:?}", got.headers);
        }
        Some((got.status, got.bytes().await.unwrap()))
    }

    fn may_have(&self, user: &str) -> bool {
        let state = self.vault.state();
        state.users.contains(user) && !state.is_down
    }

    /// True if the attempt has got a body.
    async fn judge(&self, attempt: Attempt) -> bool {
        let Some((status, body)) = self.ask(&attempt).await else { return false };
        let has = |text| attempt.headers.iter().any(|(_, value)| value == text);
        if !self.may_have(attempt.user) || has("only-if-cached") {
            assert!(
                status >= 400 && body.len() < 3,
                "{attempt:?} got {status} and {} bytes",
                body.len()
            );
            return false;
        }
        let whole = self.vault.state().body(attempt.user, &attempt.target);
        let expected: Bytes = match status {
            206 if has("bytes=100-199") => whole.slice(100..200),
            206 => whole.slice(100..300),
            _ => whole,
        };
        assert!(body == expected, "{attempt:?} got {status} and {} bytes", body.len());
        true
    }

    async fn change(&self, random: &mut StdRng, seed: u64) {
        let user = USERS.choose(random).unwrap().to_string();
        match random.random_range(0..10) {
            0..3 => _ = self.vault.state().users.remove(&user),
            3..6 => _ = self.vault.state().users.insert(user),
            6 => self.vault.state().version = random.random_range(0..3),
            7 => self.vault.state().cache_control = CACHE_CONTROLS.choose(random).unwrap(),
            8 => {
                _ = self.nodes[0]
                    .purge(&format!(
                        r#"{{"url": "/file/{seed}", "soft": {}}}"#,
                        random.random::<bool>()
                    ))
                    .await
            }
            _ => self.vault.state().takes_lists = random.random(),
        }
        self.vault.state().is_down = random.random_ratio(1, 8);
    }
}

/// `RIGHTS_SEEDS` makes it run longer.
#[tokio::test]
async fn no_body_is_served_without_the_right() {
    let vault = Vault::new("private").await;
    vault.state().length = 200_000;
    let site = Site::new(&vault.origin);
    let lenient = ["--serve-offline", "--consistency=push", "--store-set-cookie"];
    let checked = ["--check-access", "--ignore-query=sig", "--parent"];
    let nodes = site.nodes(&[&checked[..], &lenient].concat()).await;
    let origin = format!("--origin={}", url_of(&nodes[0]));
    let child = site.bare("child", &[&[&*origin][..], &lenient].concat()).await;
    let world = World { vault, nodes, child };

    let seeds = env::var("RIGHTS_SEEDS").map_or(6, |seeds| seeds.parse().unwrap());
    let mut served = 0;
    for seed in 0..seeds {
        println!("seed {seed}");
        let random = &mut StdRng::seed_from_u64(seed);
        world.vault.state().users = BTreeSet::from(USERS.map(String::from));
        world.vault.state().cache_control = CACHE_CONTROLS[seed as usize % 3];
        for _ in 0..STEPS {
            // At the same time, so that some meet another's download in flight.
            let attempts: Vec<_> = (0..5).map(|_| world.attempt(random, seed)).collect();
            let judged = join_all(attempts.into_iter().map(|attempt| world.judge(attempt))).await;
            served += judged.into_iter().filter(|&has_body| has_body).count();
            world.change(random, seed).await;
        }
    }
    let saved = join_all(
        world.nodes.iter().map(|it| it.metric("cloudlet_saved_checked_access_bytes_total")),
    );
    let saved: u64 = saved.await.into_iter().sum();
    assert!(
        served as u64 > 20 * seeds && saved > 1_000_000 * seeds,
        "{served} served, {saved} saved"
    );
}

//! The states and pins that a simulated site has been given to keep, and whether it has kept them.

use std::{cell::RefCell, collections::BTreeSet, rc::Rc, time::Duration};

use cloudlet_core::{Key, PinId};
use rand::{Rng, SeedableRng, rngs::SmallRng};
use tokio::time::{sleep, timeout};

use super::{client, judge::Judge, world::World};

/// A push that takes longer counts as not acknowledged.
const DEADLINE: Duration = Duration::from_secs(30);

#[derive(Clone, Default)]
pub(super) struct Keeping(Rc<RefCell<Acknowledged>>);

#[derive(Default)]
struct Acknowledged {
    states: BTreeSet<u64>,
    pins: BTreeSet<String>,
}

/// Two pages that all states share, and up to eight of its own.
pub(super) fn state(number: u64) -> Vec<u8> {
    let mut bytes = vec![0; (2 + number as usize % 9) * 4096];
    let (shared, own) = bytes.split_at_mut(2 * 4096);
    SmallRng::seed_from_u64(u64::MAX).fill_bytes(shared);
    SmallRng::seed_from_u64(number).fill_bytes(own);
    bytes
}

impl Keeping {
    pub(super) async fn push(self, judge: Judge, node: String, number: u64) {
        let name = format!("s{number}");
        let pushed =
            judge.waits_for(timeout(DEADLINE, client::push(&node, &name, state(number)))).await;
        judge.note_now(format!(
            "push of {name} at {node}: {:?}",
            pushed.as_ref().map(client::outcome)
        ));
        if let Ok(Ok(())) = pushed {
            self.0.borrow_mut().states.insert(number);
        }
    }

    pub(super) async fn pin(self, judge: Judge, node: String, number: u64) {
        let url = format!("http://cloud/{}?pin={number}", 1 + number % 2);
        let pinned = judge.waits_for(timeout(DEADLINE, client::pin(&node, &url))).await;
        judge.note_now(format!(
            "pin of {url} at {node}: {:?}",
            pinned.as_ref().map(client::outcome)
        ));
        if let Ok(Ok(())) = pinned {
            self.0.borrow_mut().pins.insert(url);
        }
    }

    /// Every node gives every acknowledged state. Every pin is on some node, unless its own has
    /// crashed or has said that it leaves it behind.
    pub(super) fn check(&self, world: &mut World) {
        let Acknowledged { states, pins } = self.0.take();
        let names = world.names();
        for (node, &number) in names.iter().flat_map(|node| states.iter().map(move |it| (node, it)))
        {
            let (node, name) = (node.clone(), format!("s{number}"));
            let what = format!("{name} at {node}");
            let pulled = world.run(async move {
                match client::pull(&node, &name).await {
                    // A connection that has died in a partition may be found out only now.
                    Err(_) => sleep(DEADLINE).await,
                    pulled => return pulled,
                }
                client::pull(&node, &name).await
            });
            let pulled = pulled
                .unwrap_or_else(|error| panic!("an acknowledged state is lost: {what}: {error}"));
            assert!(pulled == state(number), "wrong bytes: {what}");
        }
        let held: Vec<_> =
            names.iter().flat_map(|node| world.parts(node).unwrap().cache.pins()).collect();
        for url in pins {
            let id = PinId::from(&Key::new(&*url));
            assert!(held.contains(&id) || world.has_forfeited(id), "a pin is lost: {url}");
        }
    }
}

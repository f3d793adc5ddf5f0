//! Shares work among the peers that can do it, so that each does as much as its link allows.
//!
//! Every peer has a few lanes, and a job takes the first that is free. A job that takes much longer
//! than most is started on another peer too, and the one that loses is asked last from then on.

use std::{pin::pin, sync::Arc, time::Duration};

use foldhash::HashMap;
use futures_util::{StreamExt, future::select_all, stream::FuturesUnordered};
use parking_lot::Mutex;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{Instant, sleep_until},
};

use crate::NodeName;

/// Two keep a link busy. More would queue in front of the probes that show the peer to be alive.
const LANES: usize = 2;

/// A job is late after so many times the usual, and this long at least.
const LATE_FACTOR: u32 = 4;
const LATE_AT_LEAST: Duration = Duration::from_millis(200);

/// For how long a peer that was overtaken is asked last.
const SLOW_FOR: Duration = Duration::from_secs(10);

/// The lanes of one transfer.
#[derive(Default)]
pub(crate) struct Lanes(Mutex<State>);

#[derive(Default)]
struct State {
    lanes: HashMap<NodeName, Arc<Semaphore>>,
    overtaken: HashMap<NodeName, Instant>,
    usual: Option<Duration>,
}

impl Lanes {
    /// The first result that `job` gets from one of `peers`. Those that have answered, with it or
    /// with nothing, are taken off the list.
    pub(crate) async fn run<T, F: Future<Output = Option<T>>>(
        &self,
        peers: &mut Vec<NodeName>,
        job: impl Fn(NodeName) -> F,
    ) -> Option<T> {
        let mut running = FuturesUnordered::new();
        let mut busy = Vec::new();
        let mut next_at = None;
        while !(peers.is_empty() && running.is_empty()) {
            let waiting = peers.clone();
            let next = pin!(async move {
                if let Some(time) = next_at {
                    sleep_until(time).await;
                }
                self.free_lane(waiting).await
            });
            tokio::select! {
                biased;
                Some((peer, began, result)) = running.next() => {
                    busy.retain(|(other, _)| *other != peer);
                    if Option::<T>::is_some(&result) {
                        self.note_win(began, &busy);
                        peers.extend(busy.into_iter().map(|(other, _)| other));
                        return result;
                    }
                    next_at = None;
                }
                (peer, lane) = next, if !peers.is_empty() => {
                    let began = Instant::now();
                    let work = job(peer.clone());
                    peers.retain(|other| *other != peer);
                    busy.push((peer.clone(), began));
                    let usual = self.0.lock().usual.unwrap_or_default();
                    next_at = Some(began + LATE_AT_LEAST.max(usual * LATE_FACTOR));
                    running.push(async move {
                        let result = work.await;
                        let _lane = lane;
                        (peer, began, result)
                    });
                }
            }
        }
        None
    }

    async fn free_lane(
        &self,
        mut peers: Vec<NodeName>,
    ) -> (NodeName, Option<OwnedSemaphorePermit>) {
        let mut lanes = Vec::new();
        {
            let mut state = self.0.lock();
            let is_slow = |peer: &NodeName| {
                state.overtaken.get(peer).is_some_and(|at| at.elapsed() < SLOW_FOR)
            };
            if !peers.iter().all(is_slow) {
                peers.retain(|peer| !is_slow(peer));
            }
            for peer in peers {
                let free =
                    state.lanes.entry(peer.clone()).or_insert_with(|| Semaphore::new(LANES).into());
                lanes.push((peer, free.clone()));
            }
        }
        lanes.sort_by_key(|(_, free)| LANES - free.available_permits());
        let take = |(peer, free): (_, Arc<Semaphore>)| {
            Box::pin(async { (peer, free.acquire_owned().await.ok()) })
        };
        select_all(lanes.into_iter().map(take)).await.0
    }

    fn note_win(&self, began: Instant, others: &[(NodeName, Instant)]) {
        let mut state = self.0.lock();
        let took = began.elapsed();
        state.usual = Some(state.usual.map_or(took, |usual| (3 * usual + took) / 4));
        let earlier = others.iter().filter(|(_, since)| *since < began);
        state.overtaken.extend(earlier.map(|(peer, _)| (peer.clone(), Instant::now())));
    }
}

#[cfg(test)]
mod tests {
    use futures_util::{future::join_all, stream};
    use tokio::time::sleep;

    use super::*;

    /// The seconds that 120 jobs take, in order, on peers whose links need so many milliseconds for
    /// each. One that needs none is dead.
    async fn seconds(peers: &[u64]) -> f64 {
        let lanes = Lanes::default();
        let began = Instant::now();
        let links: Vec<_> =
            peers.iter().map(|&millis| (millis, tokio::sync::Mutex::new(()))).collect();
        let job = async |peer: NodeName| {
            let (millis, link) = &links[peer.as_str().parse::<usize>().unwrap()];
            let _turn = link.lock().await;
            sleep(Duration::from_millis(*millis)).await;
            (*millis > 0).then_some(())
        };
        let one = async |_| {
            let mut names = (0..peers.len()).map(|n| n.to_string().parse().unwrap()).collect();
            lanes.run(&mut names, &job).await
        };
        assert_eq!(
            stream::iter(0..120).map(one).buffered(12).filter_map(async |done| done).count().await,
            120
        );
        began.elapsed().as_secs_f64()
    }

    #[tokio::test(start_paused = true)]
    async fn peers_share_the_work_and_a_slow_or_dead_one_holds_nothing_up() {
        let sites = [&[100][..], &[100; 3], &[100, 100, 0], &[60_000, 100, 100]];
        let [one, three, dead, slow] = join_all(sites.map(seconds)).await[..] else { panic!() };
        assert!(
            one / three > 2.9 && one / dead > 1.9 && one / slow > 1.7,
            "{one} {three} {dead} {slow}"
        );
    }
}

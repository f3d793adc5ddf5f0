//! Sends a workload to caches, at a fixed rate or as fast as they answer.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use indicatif::ProgressBar;
use parking_lot::Mutex;
use tokio::{
    sync::{Semaphore, mpsc},
    time::timeout,
};

use crate::{
    Cloud, Error, Pace, Report, Target, UrlTemplate, Workload,
    client::{Client, Objects},
    demand::Demand,
    progress_bar,
    report::Tally,
};

/// A request that takes longer counts as failed.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(120);

/// In an open loop, one more request waits its turn, and its wait counts towards its time.
const MAX_IN_FLIGHT: u32 = 4096;

/// A load test.
#[derive(Debug)]
#[must_use]
pub struct Bench {
    workload: Workload,
    targets: Vec<Target>,
    pace: Pace,
    label: Option<String>,
}

impl Bench {
    /// Client `c` of `workload` asks target `c mod M`.
    pub fn new(workload: Workload, targets: Vec<Target>, pace: Pace) -> Self {
        Self { workload, targets, pace, label: Some("requests".into()) }
    }

    /// Names the run on its progress bar.
    pub(crate) fn label(self, label: &str) -> Self {
        Self { label: Some(label.into()), ..self }
    }

    /// Shows no progress bar.
    pub(crate) fn quiet(self) -> Self {
        Self { label: None, ..self }
    }

    /// Asks for the objects of `cloud`, which must be the targets' origin.
    pub async fn run(self, cloud: &Cloud) -> Result<Report, Error> {
        let (requests, bytes) = cloud.traffic();
        let report = self.send(Objects::Known(cloud.url())).await?;
        let (requests_now, bytes_now) = cloud.traffic();
        Ok(report.with_origin(requests_now - requests, bytes_now - bytes))
    }

    /// Asks for the objects of whatever origin the targets have.
    pub async fn run_at(self, urls: UrlTemplate) -> Result<Report, Error> {
        self.send(Objects::Foreign(urls, Mutex::default())).await
    }

    async fn send(self, objects: Objects) -> Result<Report, Error> {
        let clients = self.targets.iter().map(|target| Client::new(target, REQUEST_TIMEOUT));
        let clients: Vec<_> = clients.collect::<Result<_, _>>()?;
        if clients.is_empty() {
            return Err(Error::new("bench", "there is no cache to send requests to"));
        }
        let count = self.workload.requests.len();
        let began = Instant::now();
        let run = Arc::new(Run {
            clients,
            objects,
            tally: Mutex::new(Tally::new(count)),
            began,
            bar: self.label.map_or_else(ProgressBar::hidden, |label| progress_bar(count, &label)),
        });

        let (mut schedule, limit) = match self.pace {
            Pace::Open(rate) => (Some(schedule(began, rate.max(1), count)), MAX_IN_FLIGHT),
            Pace::Closed(concurrency) => (None, concurrency.max(1)),
        };
        let room = Arc::new(Semaphore::new(limit as usize));
        for demand in self.workload.requests {
            let due = match &mut schedule {
                Some(schedule) => schedule.recv().await,
                None => None,
            };
            let run = run.clone();
            let turn = room.clone().acquire_owned().await;
            tokio::spawn(async move {
                run.request(demand, due.unwrap_or_else(Instant::now)).await;
                drop(turn);
            });
        }
        _ = room.acquire_many(limit).await;
        run.bar.finish_and_clear();
        Ok(run.tally.lock().report(self.pace, began.elapsed()))
    }
}

/// Sends each request's due time when it comes. That takes a thread, since tokio's timers fire up
/// to a millisecond late, which is longer than a hit.
fn schedule(began: Instant, rate: u32, count: usize) -> mpsc::Receiver<Instant> {
    let (sender, receiver) = mpsc::channel(MAX_IN_FLIGHT as usize);
    std::thread::spawn(move || {
        (0..count).try_for_each(|number| {
            let due = began + Duration::from_secs(number as u64) / rate;
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            sender.blocking_send(due)
        })
    });
    receiver
}

struct Run {
    clients: Vec<Client>,
    objects: Objects,
    tally: Mutex<Tally>,
    began: Instant,
    bar: ProgressBar,
}

impl Run {
    async fn request(&self, Demand { client, object }: Demand, since: Instant) {
        let client = &self.clients[(client % self.clients.len() as u64) as usize];
        let result = timeout(REQUEST_TIMEOUT, client.fetch(&self.objects, object)).await;
        let result =
            result.unwrap_or_else(|_| Err(format!("no whole reply in {REQUEST_TIMEOUT:?}")));
        let now = Instant::now();
        self.tally.lock().add(result, now - since, now - self.began);
        self.bar.inc(1);
    }
}

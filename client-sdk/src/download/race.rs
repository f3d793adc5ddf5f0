//! Gets the start of a reply from whoever is well: a cloudlet, the next one, or the cloud.
//!
//! These are hedged requests: the call to a cloudlet that falls silent is not cancelled, but stays
//! in the race while the next server is asked. So a false alarm costs a second request and no time.

use std::{pin::pin, sync::Arc, time::Duration};

use futures_util::{
    FutureExt, StreamExt,
    future::{BoxFuture, FusedFuture},
    stream::FuturesUnordered,
};
use tokio::{
    sync::Notify,
    time::{Instant, sleep, timeout},
};

use crate::{
    Error, Reach,
    cloud::Cloud,
    error::silent,
    fleet::{Choice, Cloudlet, Failure, Fleet, Stub},
    outgoing::{Kind, Outgoing},
    transfer::Transfer,
};

/// With less time than this left, another cloudlet is not worth asking before the cloud.
const WORTH_A_TRY: Duration = Duration::from_millis(20);

/// A site may be the only way out of its network. So once the cloud has failed, or has taken this
/// long, cloudlets that are thought to be down are asked too.
const CLOUD_HEAD_START: Duration = Duration::from_secs(1);

/// All that can answer a request.
pub(super) struct Servers {
    fleet: Arc<Fleet>,
    cloud: Cloud,
}

impl Servers {
    pub(super) fn new(fleet: Arc<Fleet>, cloud: Cloud) -> Self {
        Self { fleet, cloud }
    }

    /// The first answer of any server that `reach` allows.
    pub(super) async fn race(&self, request: &Outgoing, reach: Reach) -> Result<Transfer, Error> {
        let no_cloudlet = |why: &str| Err(Error::NoCloudlet(why.into()));
        match (&request.kind, reach) {
            (Kind::Once(_), Reach::Cloud) => return self.cloud.send(request).await,
            (Kind::Once(_), _) => return no_cloudlet("this request goes only to the cloud"),
            (_, Reach::Device) => return no_cloudlet("the device has no copy"),
            _ => {}
        }
        let began = Instant::now();
        let Choice { well, down, why_not } = self.fleet.choose(request.is_secret()).await;
        let mut race = Race {
            request,
            time_left: self.fleet.deadline().saturating_sub(request.waited + began.elapsed()),
            late: LateCalls::default(),
            why_direct: why_not.into(),
        };
        match race.ask_cloudlets(&self.fleet, &well).await {
            Some(transfer) => Ok(transfer),
            None if reach == Reach::Cloudlets => Err(Error::NoCloudlet(race.why_direct)),
            None => race.ask_cloud(&self.cloud, &down).await,
        }
    }

    /// The cloud's answer, without asking a cloudlet.
    pub(super) async fn direct(&self, request: &Outgoing) -> Result<Transfer, Error> {
        self.cloud.send(request).await
    }

    pub(super) fn network_changed(&self) {
        self.fleet.start_over();
        self.cloud.start_over();
    }
}

/// One request, on its way from server to server.
struct Race<'a> {
    request: &'a Outgoing,
    /// How much longer the cloudlets may be silent, together.
    time_left: Duration,
    late: LateCalls<'a>,
    /// Why the last cloudlet gave no answer, or why there is none to ask.
    why_direct: String,
}

impl Race<'_> {
    /// Asks one cloudlet after the other. `None` means that it is the cloud's turn.
    async fn ask_cloudlets(
        &mut self,
        fleet: &Fleet,
        cloudlets: &[Arc<Cloudlet>],
    ) -> Option<Transfer> {
        let url = &self.request.url;
        let time_for_origin = fleet.time_for_origin(url);
        for (cloudlet, others) in cloudlets.iter().zip((0..cloudlets.len()).rev()) {
            let stub = Stub::new(cloudlet);
            let asked = Instant::now();
            let usual_silence = cloudlet.max_silence(others > 0);
            let max_silence = usual_silence.min(self.time_left.max(WORTH_A_TRY));
            let mut call = stub.clone().fetch(self.request).boxed();
            tokio::select! {
                biased;
                result = &mut call => match result {
                    Ok(transfer) => return Some(transfer),
                    Err(Failure::Unavailable(cause)) => self.why_direct = cause,
                    // The nodes of a site have the same routes, and the same way to the origin.
                    Err(Failure::Refused(cause)) => {
                        self.why_direct = cause;
                        break;
                    }
                    Err(Failure::OriginUnreachable(cause)) => {
                        fleet.note_unreachable_origin(url);
                        self.why_direct = cause;
                        break;
                    }
                },
                Some(transfer) = self.late.first() => return Some(transfer),
                () = stub.silence(Some(asked), max_silence) => {
                    self.why_direct = silent(max_silence);
                    // With half of its usual time or less, its silence proves too little.
                    if 2 * max_silence > usual_silence {
                        fleet.mark_down(&stub, max_silence);
                    } else {
                        cloudlet.probe();
                    }
                    self.late.add(stub, call);
                    self.time_left = self.time_left.saturating_sub(max_silence);
                    if self.time_left < WORTH_A_TRY {
                        break;
                    }
                }
                () = sleep(time_for_origin) => {
                    fleet.note_slow_origin(url, time_for_origin);
                    self.why_direct = format!("no reply for {time_for_origin:.0?}");
                    self.late.add(stub, call);
                    break;
                }
            }
        }
        None
    }

    /// Asks the cloud, while the late cloudlets, and at last those that are `down`, may still win.
    async fn ask_cloud(self, cloud: &Cloud, down: &[Arc<Cloudlet>]) -> Result<Transfer, Error> {
        let Self { request, mut late, why_direct, .. } = self;
        let cloud_has_failed = Notify::new();
        let cloudlets = async {
            tokio::select! {
                biased;
                Some(transfer) = late.first() => return Some(transfer),
                _ = timeout(CLOUD_HEAD_START, cloud_has_failed.notified()) => {}
            }
            for stub in down.iter().map(Stub::new) {
                late.add(stub.clone(), stub.fetch(request).boxed());
            }
            late.first().await
        };
        let mut cloudlets = pin!(cloudlets.fuse());
        let error = tokio::select! {
            biased;
            Some(transfer) = &mut cloudlets => return Ok(transfer),
            result = cloud.send(request) => match result {
                Ok(transfer) => return Ok(Transfer { why_direct: Some(why_direct), ..transfer }),
                Err(error) => error,
            },
        };
        cloud_has_failed.notify_one();
        if cloudlets.is_terminated() { Err(error) } else { cloudlets.await.ok_or(error) }
    }
}

/// Calls to cloudlets that are past their deadline or down, but may yet answer.
#[derive(Default)]
struct LateCalls<'a>(FuturesUnordered<BoxFuture<'a, Option<Transfer>>>);

impl<'a> LateCalls<'a> {
    fn add(&mut self, stub: Stub, call: BoxFuture<'a, Result<Transfer, Failure>>) {
        self.0.push(Box::pin(async move { stub.unless_gone(call).await?.ok() }));
    }

    /// `None` once all have failed.
    async fn first(&mut self) -> Option<Transfer> {
        loop {
            if let Some(transfer) = self.0.next().await? {
                return Some(transfer);
            }
        }
    }
}

//! Gets the start of a reply from whoever is well: a cloudlet, the next one, or the cloud.
//!
//! One that falls silent is never hung up on. It stays in the race while the next is asked, so a
//! false alarm costs a second request and no time.

use std::{pin::pin, time::Duration};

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
    client::Shared,
    cloud::silent,
    fleet::{Choice, Line, Miss},
    reply::Answer,
    request::{Ask, Kind},
};

/// With less time than this left, another cloudlet is not worth asking before the cloud.
const WORTH_A_TRY: Duration = Duration::from_millis(20);

/// A site may be the only way out of its network. So once the cloud has failed, or has taken this
/// long, cloudlets that are thought to be down are asked too.
const CLOUD_HEAD_START: Duration = Duration::from_secs(1);

pub(crate) async fn race(client: &Shared, ask: &Ask, reach: Reach) -> Result<Answer, Error> {
    let no_cloudlet = |why: &str| Err(Error::NoCloudlet(why.into()));
    match (&ask.kind, reach) {
        (Kind::Once(_), Reach::Cloud) => return client.cloud.send(ask).await,
        (Kind::Once(_), _) => return no_cloudlet("this request goes only to the cloud"),
        (_, Reach::Device) => return no_cloudlet("the device has no copy"),
        _ => {}
    }
    let (began, policy) = (Instant::now(), client.fleet.policy());
    let Choice { well, down, why_not } = client.fleet.choose(ask.is_secret()).await;
    let (mut late, mut why) = (Latecomers::default(), why_not.to_owned());
    let mut left = policy.limit().saturating_sub(ask.waited + began.elapsed());
    let time_for_origin = client.fleet.time_for(&ask.url);

    for (cloudlet, others) in well.iter().zip((0..well.len()).rev()) {
        let (line, asked) = (cloudlet.line(), Instant::now());
        let due = cloudlet.patience(others > 0);
        let patience = due.min(left.max(WORTH_A_TRY));
        let mut answer = line.clone().fetch(ask).boxed();
        tokio::select! {
            biased;
            answer = &mut answer => match answer {
                Ok(answer) => return Ok(answer),
                Err(Miss::Failed(cause)) => why = cause,
                // The nodes of a site have the same routes, and the same way to the origin.
                Err(Miss::Refused(cause)) => {
                    why = cause;
                    break;
                }
                Err(Miss::CutOff(cause)) => {
                    client.fleet.note_cut_off(&ask.url);
                    why = cause;
                    break;
                }
            },
            Some(answer) = late.first() => return Ok(answer),
            () = line.silence(Some(asked), patience) => {
                why = silent(patience);
                // One that has had much less than its due is only probed.
                if 2 * patience > due { client.fleet.lose(&line, patience) } else { cloudlet.probe() }
                late.add(line, answer);
                left = left.saturating_sub(patience);
                if left < WORTH_A_TRY {
                    break;
                }
            }
            () = sleep(time_for_origin) => {
                if time_for_origin == policy.origin_timeout {
                    client.fleet.note_cut_off(&ask.url);
                }
                why = format!("no reply for {time_for_origin:.0?}");
                late.add(line, answer);
                break;
            }
        }
    }
    if reach == Reach::Cloudlets {
        return Err(Error::NoCloudlet(why));
    }

    let cloud_has_failed = Notify::new();
    let mut stragglers = pin!(
        async {
            tokio::select! {
                biased;
                Some(answer) = late.first() => return Some(answer),
                _ = timeout(CLOUD_HEAD_START, cloud_has_failed.notified()) => {}
            }
            for line in down.iter().map(|cloudlet| cloudlet.line()) {
                late.add(line.clone(), line.fetch(ask).boxed());
            }
            late.first().await
        }
        .fuse()
    );
    let error = tokio::select! {
        biased;
        Some(answer) = &mut stragglers => return Ok(answer),
        answer = client.cloud.send(ask) => match answer {
            Ok(answer) => return Ok(Answer { detour: Some(why), ..answer }),
            Err(error) => error,
        },
    };
    cloud_has_failed.notify_one();
    if stragglers.is_terminated() { Err(error) } else { stragglers.await.ok_or(error) }
}

/// Requests to cloudlets from which little is expected.
#[derive(Default)]
struct Latecomers<'a>(FuturesUnordered<BoxFuture<'a, Option<Answer>>>);

impl<'a> Latecomers<'a> {
    fn add(&mut self, line: Line, answer: BoxFuture<'a, Result<Answer, Miss>>) {
        self.0.push(Box::pin(async move { line.unless_gone(answer).await?.ok() }));
    }

    /// `None` once all have failed.
    async fn first(&mut self) -> Option<Answer> {
        loop {
            if let Some(answer) = self.0.next().await? {
                return Some(answer);
            }
        }
    }
}

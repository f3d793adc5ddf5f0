//! One request, read step by step.

use std::sync::Arc;

use cloudlet_sdk::{Reply, Request};
use tokio::sync::Mutex;
use tokio_util::sync::CancellationToken;

use crate::{CloudletError, Head, Result, runtime};

/// A request and its reply: ask for the `head`, and then `read` the body.
#[derive(uniffi::Object)]
pub struct Call {
    stage: Arc<Mutex<Stage>>,
    cancelled: CancellationToken,
}

#[derive(Default)]
enum Stage {
    Unsent(Box<Request>),
    Reading(Reply),
    Read,
    /// Also while a step is under way, so that one which is dropped halfway cannot lose bytes unnoticed.
    #[default]
    Failed,
}

#[uniffi::export]
impl Call {
    /// Sends the request, and waits for the start of the reply.
    pub async fn head(&self) -> Result<Head> {
        self.step(|stage| async {
            let Stage::Unsent(request) = stage else { return Err(misuse("has been sent already")) };
            let reply = (*request).await?;
            Ok((Head::of(&reply), Stage::Reading(reply)))
        })
        .await
    }

    /// The next piece of the body, or nothing once all of it has been read.
    pub async fn read(&self) -> Result<Option<Vec<u8>>> {
        self.step(|stage| async {
            let Some(mut reply) = stage.into_reply()? else { return Ok((None, Stage::Read)) };
            Ok(reply
                .chunk()
                .await?
                .map_or((None, Stage::Read), |data| (Some(data.into()), Stage::Reading(reply))))
        })
        .await
    }

    /// The rest of the body.
    pub async fn read_all(&self) -> Result<Vec<u8>> {
        self.step(|stage| async {
            let Some(reply) = stage.into_reply()? else { return Ok((Vec::new(), Stage::Read)) };
            Ok((reply.bytes().await?.into(), Stage::Read))
        })
        .await
    }

    /// Ends the transfer. A step that is under way, and any later one, fails as cancelled.
    pub fn cancel(&self) {
        self.cancelled.cancel();
        if let Ok(mut stage) = self.stage.try_lock() {
            *stage = Stage::Failed;
        }
    }
}

impl Call {
    pub(crate) fn new(request: Request) -> Self {
        Self {
            stage: Arc::new(Stage::Unsent(request.into()).into()),
            cancelled: CancellationToken::new(),
        }
    }

    async fn step<T: Send + 'static, F: Future<Output = Result<(T, Stage)>> + Send>(
        &self,
        step: impl FnOnce(Stage) -> F + Send + 'static,
    ) -> Result<T> {
        let stage = self.stage.clone();
        let cancelled = self.cancelled.clone();
        runtime::run(async move {
            let mut stage = stage.lock().await;
            let done = cancelled.run_until_cancelled(step(std::mem::take(&mut stage))).await;
            let result;
            (result, *stage) = done.ok_or(CloudletError::Cancelled)??;
            Ok(result)
        })
        .await
    }
}

impl Stage {
    /// `None` if all has been read.
    fn into_reply(self) -> Result<Option<Reply>> {
        match self {
            Self::Reading(reply) => Ok(Some(reply)),
            Self::Read => Ok(None),
            Self::Unsent(_) => Err(misuse("has no head yet")),
            Self::Failed => Err(CloudletError::Interrupted("the call has failed before".into())),
        }
    }
}

fn misuse(why: &str) -> CloudletError {
    CloudletError::InvalidRequest(format!("the call {why}"))
}

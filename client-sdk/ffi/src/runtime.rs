//! The one thread on which all clients work.

use std::sync::LazyLock;

use tokio::runtime::{Builder, Runtime};
use tokio_util::task::AbortOnDropHandle;

use crate::{CloudletError, Result};

static RUNTIME: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
    let mut builder = Builder::new_multi_thread();
    builder.worker_threads(1).thread_name("cloudlet").enable_all().build()
});

pub(crate) fn get() -> Result<&'static Runtime> {
    RUNTIME
        .as_ref()
        .map_err(|error| CloudletError::Internal(format!("cannot start a thread: {error}")))
}

/// Awaits `work` from any executor. Dropping the future stops it, and its panic is an error.
pub(crate) async fn run<T: Send + 'static>(
    work: impl Future<Output = Result<T>> + Send + 'static,
) -> Result<T> {
    let task = AbortOnDropHandle::new(get()?.spawn(work));
    task.await.map_err(|error| CloudletError::Internal(error.to_string()))?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_panic_becomes_an_error_and_the_runtime_goes_on() {
        let error = run::<()>(async { panic!("a bug") }).await.unwrap_err();
        assert!(
            matches!(&error, CloudletError::Internal(cause) if cause.contains("a bug")),
            "{error}"
        );
        assert_eq!(run(async { Ok(1) }).await.unwrap(), 1);
    }
}

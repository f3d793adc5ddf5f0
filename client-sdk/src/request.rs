//! A request, from the app's first call until it is awaited.

use std::{fmt, sync::Arc};

use futures_util::future::BoxFuture;

use crate::{Error, Reach, Reply, outgoing::Outgoing, pipeline::Pipeline};

/// A request that is sent when it is awaited.
#[must_use = "a request does nothing until it is awaited"]
pub struct Request {
    pipeline: Arc<Pipeline>,
    request: Result<Outgoing, Error>,
    reach: Reach,
}

impl Request {
    pub(crate) fn new(pipeline: Arc<Pipeline>, request: Result<Outgoing, Error>) -> Self {
        Self { pipeline, request, reach: Reach::default() }
    }

    /// Adds a request header. An invalid one fails the request when it is awaited.
    pub fn header(self, name: impl AsRef<str>, value: impl AsRef<[u8]>) -> Self {
        let request =
            self.request.and_then(|request| request.with_header(name.as_ref(), value.as_ref()));
        Self { request, ..self }
    }

    /// Limits how far the request goes. With no reply from there, it fails with
    /// [`Error::NoCloudlet`].
    pub fn reach(self, reach: Reach) -> Self {
        Self { reach, ..self }
    }
}

impl IntoFuture for Request {
    type Output = Result<Reply, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            let request = self.request?;
            #[cfg(feature = "opentelemetry")]
            let (span, request) = crate::trace::Span::start(request);
            let reply = self.pipeline.fetch(request, self.reach).await;
            #[cfg(feature = "opentelemetry")]
            span.end(&reply);
            reply
        })
    }
}

impl fmt::Debug for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let url = self.request.as_ref().map(|request| &request.url);
        f.debug_struct("Request").field("url", &url).finish_non_exhaustive()
    }
}

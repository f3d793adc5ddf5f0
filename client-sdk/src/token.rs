//! Adds a content provider's token to requests.

use std::{fmt, sync::Arc};

use futures_util::future::BoxFuture;
use http::{HeaderValue, header::AUTHORIZATION};

use crate::{Error, outgoing::Outgoing};

#[derive(Clone)]
pub(crate) struct TokenProvider(
    Arc<dyn Fn(String) -> BoxFuture<'static, Option<String>> + Send + Sync>,
);

impl TokenProvider {
    pub(crate) fn new<F: Future<Output = Option<String>> + Send + 'static>(
        provide: impl Fn(String) -> F + Send + Sync + 'static,
    ) -> Self {
        Self(Arc::new(move |url| Box::pin(provide(url))))
    }

    /// Leaves a request that has an `Authorization` of its own as it is.
    pub(crate) async fn authorize(&self, request: &mut Outgoing) -> Result<(), Error> {
        if !request.headers.contains_key(AUTHORIZATION)
            && let Some(token) = self.0(request.url.to_string()).await
        {
            let invalid = || Error::InvalidHeader(AUTHORIZATION.to_string());
            let mut value =
                HeaderValue::try_from(format!("Bearer {}", token.trim())).map_err(|_| invalid())?;
            value.set_sensitive(true);
            request.headers.try_insert(AUTHORIZATION, value).map_err(|_| invalid())?;
        }
        Ok(())
    }
}

impl fmt::Debug for TokenProvider {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("TokenProvider")
    }
}

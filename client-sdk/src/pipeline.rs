//! The steps of every request: add the token, look in the device cache, download.

use http::Uri;

use crate::{
    Error, Reach, Reply,
    device::Device,
    download::Downloader,
    outgoing::{Kind, Outgoing},
    token::TokenProvider,
};

pub(crate) struct Pipeline {
    tokens: Option<TokenProvider>,
    device: Option<Device>,
    downloader: Downloader,
}

impl Pipeline {
    pub(crate) fn new(
        tokens: Option<TokenProvider>,
        device: Option<Device>,
        downloader: Downloader,
    ) -> Self {
        Self { tokens, device, downloader }
    }

    pub(crate) async fn fetch(&self, mut request: Outgoing, reach: Reach) -> Result<Reply, Error> {
        if let Some(tokens) = &self.tokens {
            tokens.authorize(&mut request).await?;
        }
        match (&request.kind, &self.device) {
            (Kind::Once(method), _) if !method.is_safe() => {
                // Before too, since a request that is cancelled may still have its effect.
                let url = request.url.clone();
                self.invalidate(&url).await;
                let reply = self.downloader.fetch(request, reach).await;
                self.invalidate(&url).await;
                reply
            }
            (Kind::Get | Kind::Compute, Some(device)) => {
                device.fetch(&self.downloader, request, reach).await
            }
            _ => self.downloader.fetch(request, reach).await,
        }
    }

    /// Drops the device's copies of `url`, and has the next get validate the site's.
    pub(crate) async fn invalidate(&self, url: &Uri) {
        self.downloader.note_change(url);
        if let Some(device) = &self.device {
            device.invalidate(url).await;
        }
    }

    pub(crate) async fn clear_cache(&self) -> Result<(), Error> {
        match &self.device {
            Some(device) => device.clear().await,
            None => Ok(()),
        }
    }

    pub(crate) fn network_changed(&self) {
        self.downloader.network_changed();
    }
}

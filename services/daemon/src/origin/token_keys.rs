//! Keeps JWK sets up to date, and a copy of each for a restart while the provider is out of reach.

use std::{
    collections::{BTreeSet, HashMap},
    fs, io,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use cloudlet_core::{Key, Purpose, machine::spawn_blocking};
use futures_util::{TryStreamExt, future::join_all};
use tokio::time::{Instant, sleep, timeout};

use super::{Gateway, OriginRequest};
use crate::{
    net::BoxError,
    rights::{TokenCheck, saved_keys_path},
    routes::LiveRoutes,
};

/// The pause between fetches after a failure, or after a token with an unknown key.
const SHORT_PAUSE: Duration = Duration::from_secs(5);
const USUAL_PAUSE: Duration = Duration::from_secs(300);

const CHECK_EVERY: Duration = Duration::from_millis(250);
const FETCH_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_BYTES: usize = 256 * 1024;

pub(crate) struct KeyFetcher {
    pub(crate) gateway: Arc<Gateway>,
    pub(crate) routes: LiveRoutes,
    pub(crate) data_dir: PathBuf,
}

struct LastFetch {
    at: Instant,
    has_failed: bool,
}

impl LastFetch {
    fn is_outdated_for(&self, check: &TokenCheck) -> bool {
        let pause = if self.has_failed || check.needs_keys() { SHORT_PAUSE } else { USUAL_PAUSE };
        self.at.elapsed() >= pause
    }
}

impl KeyFetcher {
    pub(crate) async fn run(self) {
        let mut fetches = HashMap::new();
        loop {
            let due = self.due(&fetches);
            let results =
                join_all(due.iter().map(|url| timeout(FETCH_TIMEOUT, self.refresh(url)))).await;
            for (url, result) in due.into_iter().zip(results) {
                let result = result.map_err(BoxError::from).flatten();
                let fetch = LastFetch { at: Instant::now(), has_failed: result.is_err() };
                let before = fetches.insert(url.clone(), fetch);
                if let Err(cause) = result
                    && before.is_none_or(|before| !before.has_failed)
                {
                    tracing::warn!(from = Key::new(url).root(), %cause, "cannot fetch the keys for tokens; any earlier ones stay");
                }
            }
            sleep(CHECK_EVERY).await;
        }
    }

    /// The URLs to fetch now.
    fn due(&self, fetches: &HashMap<String, LastFetch>) -> BTreeSet<String> {
        let url_if_due = |check: &TokenCheck| {
            let url = check.keys_url()?;
            fetches.get(url).is_none_or(|last| last.is_outdated_for(check)).then(|| url.into())
        };
        self.routes.load().token_checks().filter_map(url_if_due).collect()
    }

    async fn refresh(&self, url: &str) -> Result<(), BoxError> {
        let text = self.download(url).await?;
        for check in self.routes.load().token_checks() {
            if check.keys_url() == Some(url) {
                check.set_keys(&text)?;
            }
        }
        let path = saved_keys_path(&self.data_dir, url);
        Ok(spawn_blocking(move || save(&path, &text)).await??)
    }

    async fn download(&self, url: &str) -> Result<String, BoxError> {
        let sent = self.gateway.send(OriginRequest::get(url, Purpose::Refresh));
        let (head, mut frames) = sent.await?.into_parts();
        if !head.status.is_success() {
            return Err(format!("the server answered {}", head.status).into());
        }
        let mut bytes = Vec::new();
        while let Some(frame) = frames.try_next().await? {
            bytes.extend_from_slice(&frame.into_data().unwrap_or_default());
            if bytes.len() > MAX_BYTES {
                return Err("the set is larger than 256 KiB".into());
            }
        }
        Ok(String::from_utf8(bytes)?)
    }
}

/// A crash leaves the old file or the new one, and never half of either.
fn save(path: &Path, text: &str) -> io::Result<()> {
    let draft = path.with_extension("draft");
    fs::write(&draft, text)?;
    fs::File::open(&draft)?.sync_data()?;
    fs::rename(draft, path)
}

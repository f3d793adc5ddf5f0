//! Keeps JWK sets up to date, and a copy of each for a restart while the cloud is down.

use std::{
    collections::HashMap,
    fs,
    path::{Path, PathBuf},
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use aws_lc_rs::digest::{SHA256, digest};
use cloudlet_core::{Key, Request, Rules, machine::spawn_blocking};
use futures_util::{TryStreamExt, future::join_all};
use http::HeaderMap;
use tokio::time::{Instant, sleep, timeout};

use super::Keys;
use crate::{config::hex, net::BoxError, node::Context, routes::Routes};

/// The pause between fetches: after a failure or a token with an unknown key, and otherwise.
const SOON: Duration = Duration::from_secs(5);
const USUALLY: Duration = Duration::from_secs(300);

const LOOK_EVERY: Duration = Duration::from_millis(250);
const PATIENCE: Duration = Duration::from_secs(30);
const MAX_BYTES: usize = 256 * 1024;

/// Gives new routes the keys that were fetched last.
pub(crate) fn load_saved_keys(routes: &Routes, data_dir: &Path) {
    for guard in routes.guards() {
        if let Some(Ok(text)) =
            guard.url.as_ref().map(|url| fs::read_to_string(saved_at(data_dir, url)))
        {
            guard.keys.store(Keys::parse(&text, false).ok().map(Arc::new));
        }
    }
}

pub(crate) async fn keep_keys(node: Arc<Context>, data_dir: PathBuf) {
    // By URL: when it was last fetched, and whether that failed.
    let mut fetched = HashMap::<String, (Instant, bool)>::new();
    loop {
        let routes = node.routes();
        let mut due: Vec<_> = (routes.guards())
            .filter_map(|guard| {
                let url = guard.url.as_ref()?;
                let is_urgent = guard.is_behind.load(Relaxed) || guard.keys.load().is_none();
                let pause = |has_failed| if has_failed || is_urgent { SOON } else { USUALLY };
                fetched
                    .get(url)
                    .is_none_or(|&(at, has_failed)| at.elapsed() >= pause(has_failed))
                    .then_some(url)
            })
            .collect();
        due.sort();
        due.dedup();
        let results =
            join_all(due.iter().map(|url| timeout(PATIENCE, refresh(&node, url, &data_dir)))).await;
        for (url, result) in due.into_iter().zip(results) {
            let result = result.map_err(BoxError::from).flatten();
            let before = fetched.insert(url.clone(), (Instant::now(), result.is_err()));
            if let (Err(cause), None | Some((_, false))) = (result, before) {
                tracing::warn!(from = Key::new(url).root(), %cause, "cannot fetch the keys for tokens; any earlier ones stay");
            }
        }
        sleep(LOOK_EVERY).await;
    }
}

async fn refresh(node: &Context, url: &str, data_dir: &Path) -> Result<(), BoxError> {
    let reply = node
        .origin
        .fetch(&Request::get(Key::new(url), HeaderMap::new(), Rules::default()), HeaderMap::new())
        .await?;
    if !reply.status.is_success() {
        return Err(format!("the server answered {}", reply.status).into());
    }
    let (mut body, mut bytes) = (reply.body.into_stream(), Vec::new());
    while let Some(more) = body.try_next().await? {
        bytes.extend_from_slice(&more);
        if bytes.len() > MAX_BYTES {
            return Err("the set is larger than 256 KiB".into());
        }
    }
    let (text, path) = (String::from_utf8(bytes)?, saved_at(data_dir, url));
    for guard in node.routes().guards().filter(|guard| guard.url.as_deref() == Some(url)) {
        guard.keys.store(Some(Keys::parse(&text, false)?.into()));
        guard.is_behind.store(false, Relaxed);
    }
    let save = move || {
        let draft = path.with_extension("draft");
        fs::write(&draft, text)
            .and_then(|()| fs::File::open(&draft)?.sync_data())
            .and_then(|()| fs::rename(draft, path))
    };
    Ok(spawn_blocking(save).await??)
}

fn saved_at(data_dir: &Path, url: &str) -> PathBuf {
    data_dir
        .join(format!("token-keys-{}.json", hex(&digest(&SHA256, url.as_bytes()).as_ref()[..16])))
}

//! The URLs that a cloudlet says it serves.

use std::time::Duration;

use http::Uri;
use tokio::time::Instant;

/// How long a list is believed about a URL that it covers. A route may have been removed since.
const COVERED_FOR: Duration = Duration::from_secs(60);

/// The same for any other URL, which a new route may cover.
const UNCOVERED_FOR: Duration = Duration::from_secs(5);

/// What a cloudlet's list says of one URL.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Coverage {
    Covered,
    Uncovered,
    /// The node is of a release that gives no list.
    Unlisted,
}

/// The list that was last read on a connection.
#[derive(Default)]
pub(super) struct ServedList {
    last: parking_lot::Mutex<Option<Listing>>,
    /// Held during a read, so that all who need a new list share one, and the others do not wait.
    reading: tokio::sync::Mutex<()>,
}

struct Listing {
    prefixes: Option<Vec<String>>,
    read: Instant,
}

impl ServedList {
    /// Awaits `read` only if the list is too old to tell. That gives `None` for a node without one.
    pub(super) async fn coverage<E>(
        &self,
        url: &Uri,
        read: impl Future<Output = Result<Option<Vec<String>>, E>>,
    ) -> Result<Coverage, E> {
        if let Some(coverage) = self.known(url) {
            return Ok(coverage);
        }
        let _reading = self.reading.lock().await;
        if let Some(coverage) = self.known(url) {
            return Ok(coverage);
        }
        let prefixes = read.await?;
        Ok(self.last.lock().insert(Listing { prefixes, read: Instant::now() }).coverage(url))
    }

    fn known(&self, url: &Uri) -> Option<Coverage> {
        let last = self.last.lock();
        let listing = last.as_ref()?;
        let coverage = listing.coverage(url);
        let lifetime = if coverage == Coverage::Uncovered { UNCOVERED_FOR } else { COVERED_FOR };
        (listing.read.elapsed() < lifetime).then_some(coverage)
    }
}

impl Listing {
    fn coverage(&self, url: &Uri) -> Coverage {
        let Some(prefixes) = &self.prefixes else { return Coverage::Unlisted };
        let spellings = spellings(url);
        let covers = |prefix: &String| spellings.iter().any(|url| is_at_or_below(url, prefix));
        if prefixes.iter().any(covers) { Coverage::Covered } else { Coverage::Uncovered }
    }
}

/// `url` without its query, in each of the two forms that a prefix can have.
fn spellings(url: &Uri) -> [String; 2] {
    let scheme = url.scheme_str().unwrap_or_default();
    let host = url.host().unwrap_or_default().to_ascii_lowercase();
    let default_port = if scheme == "https" { 443 } else { 80 };
    let port = url.port_u16().filter(|&port| port != default_port);
    let port = port.map(|port| format!(":{port}")).unwrap_or_default();
    let path = url.path();
    [format!("{scheme}://{host}{port}{path}"), format!("//{}{path}", host.trim_end_matches('.'))]
}

fn is_at_or_below(url: &str, prefix: &str) -> bool {
    url.strip_prefix(prefix).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

#[cfg(test)]
mod tests {
    use tokio::time::advance;

    use super::{Coverage::*, *};

    /// What `list` says of `url`, if a read would now give these `prefixes`.
    async fn ask(list: &ServedList, url: &str, prefixes: &[&str]) -> Coverage {
        let read = async { Ok::<_, ()>(Some(prefixes.iter().map(|&it| it.into()).collect())) };
        list.coverage(&url.parse().unwrap(), read).await.unwrap()
    }

    #[tokio::test]
    async fn a_prefix_covers_whole_segments_at_its_own_host() {
        let prefixes = ["https://tiles.test/v2", "http://[::1]:81", "//api.test/v1"];
        for (url, expected) in [
            ("https://tiles.test/v2", Covered),
            ("HTTPS://Tiles.test:443/v2/a?b", Covered),
            ("http://[::1]:81?a", Covered),
            ("http://API.test.:8080/v1/", Covered),
            ("https://tiles.test/v22", Uncovered),
            ("https://tiles.test/?/v2", Uncovered),
            ("http://tiles.test/v2", Uncovered),
            ("https://tiles.test:80/v2", Uncovered),
            ("http://[::1]:811/", Uncovered),
            ("https://api.test.other.test/v1", Uncovered),
            ("https://other.test//api.test/v1", Uncovered),
        ] {
            assert_eq!(ask(&ServedList::default(), url, &prefixes).await, expected, "{url}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_new_route_is_noticed_in_seconds_and_a_removed_one_in_a_minute() {
        let list = ServedList::default();
        assert_eq!(ask(&list, "http://a/", &[]).await, Uncovered);
        assert_eq!(ask(&list, "http://a/", &["//a"]).await, Uncovered);
        advance(UNCOVERED_FOR).await;
        assert_eq!(ask(&list, "http://a/", &["//a"]).await, Covered);
        advance(COVERED_FOR - UNCOVERED_FOR).await;
        assert_eq!(ask(&list, "http://a/", &[]).await, Covered);
        advance(UNCOVERED_FOR).await;
        assert_eq!(ask(&list, "http://a/", &[]).await, Uncovered);
    }
}

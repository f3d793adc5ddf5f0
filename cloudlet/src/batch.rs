//! The messages of the batch endpoint, with which an origin validates many copies in one request,
//! and tells what has changed. They travel as JSON.

use std::collections::BTreeMap;

use http::{HeaderMap, HeaderName};
use serde::{Deserialize, Deserializer, Serialize};

use crate::{Purge, Scope};

/// The reply header in which an origin gives the endpoint's path.
pub const HEADER: HeaderName = HeaderName::from_static("cloudlet-batch");

/// The most requests in one call.
pub const MAX_REQUESTS: usize = 256;

/// The most bytes of JSON, either way.
pub const MAX_BYTES: usize = 2 << 20;

/// What a node posts.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Call {
    /// Conditional GETs.
    pub requests: Vec<Get>,
    /// The cursor of the last answer, or `""` at first. Without it, no changes are wanted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cursor: Option<String>,
}

/// One conditional GET.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Get {
    /// The path and query.
    pub path: String,
    /// The validators, and the headers that select the variant.
    pub headers: Headers,
}

/// What the origin answers.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Answer {
    /// One for each request, in order.
    pub replies: Vec<Status>,
    /// What has changed since the call's cursor. URLs and prefixes are paths.
    #[serde(deserialize_with = "changes")]
    pub changes: Vec<Purge>,
    /// There are more changes than these, so the next call should come at once.
    pub more: bool,
    /// Where the next call goes on from.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cursor: Option<String>,
    /// The call's cursor is too old, so anything may have changed.
    pub reset: bool,
}

/// The change to assume when it is not known what has changed.
pub(crate) fn anything() -> Option<Purge> {
    Purge::new(Scope::Prefix, "/").ok().map(|purge| purge.soft(true))
}

/// One change that cannot be read must not keep the cursor from ever moving on.
fn changes<'de, D: Deserializer<'de>>(json: D) -> Result<Vec<Purge>, D::Error> {
    let all = Vec::<serde_json::Value>::deserialize(json)?.into_iter();
    let mut changes: Vec<_> =
        all.filter_map(|one| serde_json::from_value(one).ok().or_else(anything)).collect();
    changes.dedup();
    Ok(changes)
}

/// What one GET would have got, without the body.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Status {
    /// 304 if the copy is current.
    pub status: u16,
    /// The headers that the 304 updates.
    pub headers: Headers,
}

/// Headers by name. The lines of one that repeats are joined by commas.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Headers(BTreeMap<String, String>);

impl Headers {
    /// Those of `headers` whose values are text.
    pub fn new(headers: &HeaderMap) -> Self {
        let joined = |name: &HeaderName| {
            let lines = headers.get_all(name).into_iter().map(|line| line.to_str().ok());
            Some((name.to_string(), lines.collect::<Option<Vec<_>>>()?.join(", ")))
        };
        Self(headers.keys().filter_map(joined).collect())
    }

    /// Those that HTTP allows, up to 100.
    pub fn to_map(&self) -> HeaderMap {
        let valid = |(name, value): (&String, &String)| {
            Some((HeaderName::try_from(name).ok()?, value.try_into().ok()?))
        };
        self.0.iter().filter_map(valid).take(100).collect()
    }
}

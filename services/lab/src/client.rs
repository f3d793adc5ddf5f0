//! Makes one request of a benchmark, through either door, and checks the body.

use std::{collections::HashMap, str::FromStr, time::Duration};

use bytes::Bytes;
use cloudlet_sdk::Source;
use http::{Request, StatusCode, Uri, header, uri::Authority};
use http_body_util::{BodyExt, Empty};
use hyper_util::{
    client::legacy::{self, connect::HttpConnector},
    rt::TokioExecutor,
};
use parking_lot::Mutex;
use xxhash_rust::xxh3::Xxh3;

use crate::{Error, content::Object};

/// Where requests are sent.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Target {
    /// The `HOST:PORT` of any HTTP cache.
    Http(String),
    /// The `HOST:PORT` of a node's cache API.
    Grpc(String),
}

/// A URL with `{key}`, and perhaps `{size}`, in its path or query.
#[derive(Clone, Debug)]
pub struct UrlTemplate(String);

impl UrlTemplate {
    fn url(&self, Object { key, size }: Object) -> String {
        self.0.replace("{key}", &key.to_string()).replace("{size}", &size.to_string())
    }
}

impl FromStr for UrlTemplate {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let template = Self(text.into());
        let example = template.url(Object { key: 1, size: 1 }).parse::<Uri>();
        let valid = example.is_ok_and(|url| matches!(url.scheme_str(), Some("http" | "https")));
        valid
            .then_some(template)
            .ok_or("expected a URL such as https://example.com/images/{key}.jpg")
    }
}

/// Whose objects are asked for, which decides how a body can be checked.
pub(crate) enum Objects {
    /// Those of the demo cloud at this URL, whose every byte is known.
    Known(String),
    /// Somebody else's. Each body must have the hash that the first one for its URL had.
    Foreign(UrlTemplate, Mutex<HashMap<String, u64>>),
}

/// Checks one body as it arrives.
enum Check {
    Known { object: Object, at: u64, right: bool },
    Foreign(Box<Xxh3>),
}

impl Check {
    fn feed(&mut self, bytes: &[u8]) {
        match self {
            Self::Known { object, at, right } => {
                *right &= object.has_at(*at, bytes);
                *at += bytes.len() as u64;
            }
            Self::Foreign(hash) => hash.update(bytes),
        }
    }
}

pub(crate) type HttpClient = legacy::Client<HttpConnector, Empty<Bytes>>;

pub(crate) fn http_client() -> HttpClient {
    let mut connector = HttpConnector::new();
    connector.set_nodelay(true);
    legacy::Client::builder(TokioExecutor::new()).build(connector)
}

pub(crate) enum Client {
    Http(Box<HttpClient>, Authority),
    Grpc(cloudlet_sdk::Client),
}

impl Client {
    pub(crate) fn new(target: &Target, patience: Duration) -> Result<Self, Error> {
        match target {
            Target::Http(address) => {
                let authority = address.trim_start_matches("http://").trim_end_matches('/').parse();
                let invalid =
                    |_| Error::new("--http", format!("expected HOST:PORT, not {address:?}"));
                Ok(Self::Http(Box::new(http_client()), authority.map_err(invalid)?))
            }
            // The cloudlet is what is being measured, however slow, so it gets all the time there is.
            Target::Grpc(address) => {
                let client = cloudlet_sdk::Client::builder()
                    .cloudlet(address)
                    .members(false)
                    .allow_plaintext(true)
                    .deadline(patience)
                    .build();
                client.map(Self::Grpc).map_err(|error| Error::new("--cloudlet", error))
            }
        }
    }

    /// Fetches and checks `object`. Returns where the cache says that it came from, if it says.
    pub(crate) async fn fetch(
        &self,
        objects: &Objects,
        object: Object,
    ) -> Result<Option<Source>, String> {
        let (url, mut check) = match objects {
            Objects::Known(origin) => {
                (origin.clone() + &object.path(), Check::Known { object, at: 0, right: true })
            }
            Objects::Foreign(template, _) => (template.url(object), Check::Foreign(Box::default())),
        };
        let fetched = match self {
            Self::Http(client, cache) => by_http(client, cache, &url, &mut check).await,
            Self::Grpc(client) => by_grpc(client, &url, &mut check).await,
        };
        let (status, source) = fetched.map_err(|error| {
            let causes = std::iter::successors(error.source(), |&cause| cause.source());
            format!("{url}: {}", causes.last().map_or(error.to_string(), ToString::to_string))
        })?;
        let right = match (check, objects) {
            _ if status != StatusCode::OK => return Err(format!("{url}: status {status}")),
            (Check::Foreign(hash), Objects::Foreign(_, seen)) => {
                *seen.lock().entry(url.clone()).or_insert(hash.digest()) == hash.digest()
            }
            (check, _) => {
                matches!(check, Check::Known { at, right: true, .. } if at == object.size)
            }
        };
        if right { Ok(source) } else { Err(format!("{url}: wrong body")) }
    }
}

type Fetched = Result<(StatusCode, Option<Source>), Box<dyn std::error::Error + Send + Sync>>;

async fn by_http(client: &HttpClient, cache: &Authority, url: &str, check: &mut Check) -> Fetched {
    let url: Uri = url.parse()?;
    let target = url.path_and_query().map_or("/", |target| target.as_str());
    let host = url.authority().map_or("", Authority::as_str);
    let request = Request::get(format!("http://{cache}{target}"))
        .header(header::HOST, host)
        .body(Empty::new())?;
    let (head, mut body) = client.request(request).await?.into_parts();
    while let Some(frame) = body.frame().await {
        check.feed(frame?.data_ref().map_or(&[], |data| data));
    }
    let source = head.headers.get("cloudlet-source").and_then(|source| match source.as_bytes() {
        b"local" => Some(Source::Local),
        b"peer" => Some(Source::Peer),
        b"origin" => Some(Source::Origin),
        b"stale" => Some(Source::Stale),
        _ => None,
    });
    Ok((head.status, source))
}

async fn by_grpc(client: &cloudlet_sdk::Client, url: &str, check: &mut Check) -> Fetched {
    let mut reply = client.get(url).await?;
    if reply.source() == Source::Direct {
        return Err("the cloudlet is not there, or has no route for this URL".into());
    }
    while let Some(chunk) = reply.chunk().await? {
        check.feed(&chunk);
    }
    Ok((reply.status(), Some(reply.source())))
}

//! Which requests are personal, and who else may have the reply to one.
//!
//! A request is personal if it has anything that could name a user: a header that is not known to
//! be harmless, or a signature or token in its query. Applications name users in headers of their
//! own invention, so the list here is of the harmless ones.

use std::{fmt, str::FromStr, sync::Arc, time::Duration};

use http::{HeaderMap, HeaderName};
use wildmatch::WildMatch;

use crate::Directives;

/// Marks a request from an app. Its API was written for the private cache of a device.
pub const FROM_APP: HeaderName = HeaderName::from_static("cloudlet-app");

/// Between the nodes of a site: the version of an object that the origin has let a request have. A
/// node takes it from no client.
pub const GRANT: HeaderName = HeaderName::from_static("cloudlet-grant");

/// The addresses of the client and of any proxies in between.
pub const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");

/// A query parameter is a credential if its name contains one of these,
const STEMS: [&str; 10] = [
    "accesskey",
    "apikey",
    "credential",
    "hmac",
    "jwt",
    "passw",
    "secret",
    "sess",
    "signature",
    "token",
];
/// or has one of these as a whole word,
const WORDS: [&str; 8] = ["auth", "expires", "key", "md5", "sid", "sig", "sign", "ticket"];
/// or if its value has so many letters and digits in a row,
const RANDOM_RUN: usize = 20;
/// unless its name says that it labels a version or a click.
const LABELS: [&str; 9] = ["digest", "fbclid", "gclid", "h", "hash", "rev", "v", "ver", "version"];

/// What signed URLs have beside a parameter with `signature` in its name: in general, and at Azure.
#[rustfmt::skip]
const PARTS_OF_SIGNATURES: [&str; 32] = [
    "awsaccesskeyid", "date", "exp", "expire", "expires", "expiry", "googleaccessid", "hmac", "key-pair-id", "md5",
    "n", "nonce", "policy", "sig", "sign", "t", "time", "timestamp", "ts", "verify",
    "se", "ske", "skoid", "sks", "skt", "sktid", "skv", "sp", "spr", "sr", "st", "sv",
];

/// Header names in which `*` stands for any text, such as `x-app-*`.
#[derive(Clone, Debug, PartialEq)]
pub struct HeaderGlob(WildMatch);

/// Text that is no [`HeaderGlob`].
#[derive(Debug)]
#[non_exhaustive]
pub struct InvalidGlob;

impl HeaderGlob {
    /// Whether it covers the header `name`.
    pub fn matches(&self, name: &HeaderName) -> bool {
        self.0.matches(name.as_str())
    }
}

impl FromStr for HeaderGlob {
    type Err = InvalidGlob;

    fn from_str(text: &str) -> Result<Self, InvalidGlob> {
        let name = HeaderName::try_from(text.trim()).map_err(|_| InvalidGlob)?;
        Ok(Self(WildMatch::new(name.as_str())))
    }
}

impl fmt::Display for HeaderGlob {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for InvalidGlob {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("expected a header's name, in which * stands for any text, such as x-app-*")
    }
}

impl std::error::Error for InvalidGlob {}

/// The request headers that name no user: the usual ones, and any that have been declared so.
#[derive(Clone, Debug, Default)]
pub struct HarmlessHeaders(Option<Arc<[HeaderGlob]>>);

impl HarmlessHeaders {
    /// Those beside the usual ones.
    pub fn declared(&self) -> &[HeaderGlob] {
        self.0.as_deref().unwrap_or_default()
    }

    /// Whether the header `name` is one of them.
    pub fn contains(&self, name: &HeaderName) -> bool {
        is_usual(name.as_str()) || self.declared().iter().any(|glob| glob.matches(name))
    }

    /// The names of the other headers in `request`, which make it personal.
    pub fn others_in<'a>(&self, request: &'a HeaderMap) -> impl Iterator<Item = &'a HeaderName> {
        request.keys().filter(|name| !self.contains(name))
    }
}

impl FromIterator<HeaderGlob> for HarmlessHeaders {
    fn from_iter<I: IntoIterator<Item = HeaderGlob>>(declared: I) -> Self {
        Self(Some(Arc::from_iter(declared)).filter(|declared| !declared.is_empty()))
    }
}

#[rustfmt::skip]
fn is_usual(name: &str) -> bool {
    matches!(
        name,
        // What is wanted
        "accept" | "accept-charset" | "accept-encoding" | "accept-language" | "range" | "priority"
        | "cache-control" | "pragma" | "if-match" | "if-modified-since" | "if-none-match"
        | "if-range" | "if-unmodified-since" | "want-content-digest" | "want-repr-digest"
        | "available-dictionary" | "dictionary-id"
        // What is sent
        | "content-digest" | "content-encoding" | "content-language" | "content-length"
        | "content-type" | "date"
        // The software and the page that ask
        | "user-agent" | "origin" | "referer" | "purpose" | "sec-purpose" | "dnt" | "sec-gpc"
        | "save-data" | "upgrade-insecure-requests" | "x-requested-with"
        | "docker-distribution-api-version"
        // The way that it takes
        | "host" | "connection" | "keep-alive" | "te" | "via" | "cdn-loop" | "cloudlet-app"
        | "cloudlet-grant" | "cloudlet-holder" | "cloudlet-spelling" | "traceparent" | "tracestate"
        | "b3" | "x-request-id"
    ) || ["sec-fetch-", "sec-ch-", "x-b3-"].iter().any(|start| name.starts_with(start))
}

/// The name of a parameter in the query of `url` that looks like a signature or a token.
///
/// The query is part of a cache's key, so one that is missed here gives a copy to nobody who lacks
/// the token. It only lets the copy outlast it.
pub fn token_in(url: &str) -> Option<&str> {
    let parameters = url.split_once('?')?.1.split('&');
    let mut pairs = parameters.map(|pair| pair.split_once('=').unwrap_or(("", pair)));
    pairs.find(|&(name, value)| is_token(name, value)).map(|(name, _)| name)
}

/// Whether a query parameter is called as a signature or a token would be.
pub fn names_a_credential(name: &str) -> bool {
    let is_in_name = |stem: &&str| {
        name.as_bytes().windows(stem.len()).any(|part| part.eq_ignore_ascii_case(stem.as_bytes()))
    };
    STEMS.iter().any(is_in_name) || runs(name).any(|word| is_among(&WORDS, word))
}

/// Whether a query parameter is called as only a part of a signature is. A token or a key may also
/// choose the file.
pub fn is_part_of_a_signature(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    PARTS_OF_SIGNATURES.contains(&&*name)
        || name.contains("signature")
        || ["x-amz-", "x-goog-"].iter().any(|start| name.starts_with(start))
}

fn is_token(name: &str, value: &str) -> bool {
    let looks_random = |run: &str| {
        run.len() >= RANDOM_RUN
            && run.contains(char::is_numeric)
            && run.contains(char::is_alphabetic)
    };
    names_a_credential(name) || (runs(value).any(looks_random) && !is_among(&LABELS, name))
}

fn is_among(list: &[&str], word: &str) -> bool {
    list.iter().any(|it| it.eq_ignore_ascii_case(word))
}

fn runs(text: &str) -> impl Iterator<Item = &str> {
    text.split(|letter: char| !letter.is_ascii_alphanumeric())
}

/// The kind of cache that a reply's headers were written for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WrittenFor {
    /// Any on the web, a CDN too.
    Web,
    /// That of one user's device, as an app's API is.
    Device,
}

/// On what terms the reply to a personal request may answer another user.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sharing {
    /// Like any other reply.
    Shared,
    /// Only if the origin confirms its strong `ETag` for that user's own request. A date or a weak
    /// tag proves nothing, since two users' files may have it in common.
    IfConfirmed,
    /// Not at all.
    Never,
}

impl Sharing {
    /// The terms for a reply with these `directives`, whose origin has stated this `lifetime`.
    pub fn of(directives: &Directives, lifetime: Option<Duration>, cache: WrittenFor) -> Self {
        let has_lifetime = !directives.no_cache && lifetime.is_some_and(|time| !time.is_zero());
        match cache {
            _ if directives.private => Self::Never,
            _ if directives.is_for_all() => Self::Shared,
            _ if !has_lifetime => Self::IfConfirmed,
            WrittenFor::Web => Self::Shared,
            WrittenFor::Device => Self::Never,
        }
    }
}

/// Leaves only the headers that describe a body, or say how it may be used. Any other header of one
/// user's reply may be about that user, even if the body is the same for all.
#[rustfmt::skip]
pub fn keep_impersonal(reply: &mut HeaderMap) {
    let is_impersonal = |name: &str| matches!(
        name,
        "accept-ranges" | "cache-control" | "cdn-cache-control" | "date" | "expires" | "age"
        | "vary" | "etag" | "last-modified" | "server"
        | "content-digest" | "content-encoding" | "content-language" | "content-length"
        | "content-type" | "repr-digest" | "docker-content-digest"
        | "content-security-policy" | "permissions-policy" | "referrer-policy"
        | "strict-transport-security" | "x-content-type-options" | "x-frame-options"
    ) || ["access-control-", "cross-origin-", "cloudlet-"].iter().any(|it| name.starts_with(it));
    let disposition = reply.get(http::header::CONTENT_DISPOSITION);
    let is_attachment = disposition.is_some_and(|it| !it.as_bytes().starts_with(b"inline"));
    let personal = reply.keys().filter(|name| !is_impersonal(name.as_str()));
    for name in personal.cloned().collect::<Vec<_>>() {
        reply.remove(name);
    }
    // The file's name may be the user's, but a browser must still not run it as a page.
    if is_attachment {
        reply.insert(http::header::CONTENT_DISPOSITION, http::HeaderValue::from_static("attachment"));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::headers;

    #[test]
    fn any_header_is_personal_unless_it_is_known_or_declared_harmless() {
        let request = headers(
            "Accept: */*\nSec-Fetch-Mode: cors\nCookie: a\nX-Tenant: b\nFrom: c\nX-App-Build: 7",
        );
        let personal = |harmless: HarmlessHeaders| {
            harmless.others_in(&request).map(HeaderName::as_str).collect::<Vec<_>>()
        };
        assert_eq!(personal(Default::default()), ["cookie", "x-tenant", "from", "x-app-build"]);
        let declared = ["X-App-*", "from", "tenant"].map(|glob| glob.parse().unwrap());
        assert_eq!(personal(declared.into_iter().collect()), ["cookie", "x-tenant"]);
        assert!("x-app: 1".parse::<HeaderGlob>().is_err());
    }

    #[test]
    fn a_token_in_a_query_is_known_by_its_name_or_its_look() {
        for (query, token) in [
            ("a=1&X-Amz-Signature=00", Some("X-Amz-Signature")),
            ("sv=2024&sig=x", Some("sig")),
            ("api_key=x", Some("api_key")),
            ("accessToken=x", Some("accessToken")),
            ("t=eyJhbGciOiJIUzI1NiJ9.e30.x", Some("t")),
            ("v=d41d8cd98f00b204e9800998ecf8427e", None),
            ("author=ann&keyword=design&page=a-long-title-from-the-year-2024", None),
        ] {
            assert_eq!(token_in(&format!("http://o/token?{query}")), token, "{query}");
        }
    }

    #[test]
    fn sharing_follows_what_the_origin_has_stated() {
        use Sharing::*;
        for (stated, on_the_web, for_an_app) in [
            ("public", Shared, Shared),
            ("s-maxage=60", Shared, Shared),
            ("max-age=60, must-revalidate", Shared, Never),
            ("max-age=60, no-cache", IfConfirmed, IfConfirmed),
            ("max-age=0", IfConfirmed, IfConfirmed),
            ("", IfConfirmed, IfConfirmed),
            ("public, private", Never, Never),
        ] {
            let given = Directives::of(&headers(&format!("Cache-Control: {stated}")));
            let terms = |cache| Sharing::of(&given, given.max_age.map(|it| it.duration()), cache);
            let both = [WrittenFor::Web, WrittenFor::Device].map(terms);
            assert_eq!(both, [on_the_web, for_an_app], "{stated}");
        }
    }
}

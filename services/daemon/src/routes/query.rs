//! Leaves parameters of a URL's query out of its key. The origin still gets them all.

use std::{
    str::FromStr,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use aws_lc_rs::digest::{SHA256, digest};
use cloudlet_http::personal::names_a_credential;
use percent_encoding::percent_decode_str;
use wildmatch::WildMatch;

use super::RouteSettings;
use crate::{hex::hex, settings::Value};

/// What the signatures of object stores and CDNs are called. A glob is tried on these.
const SIGNATURES: [&str; 9] = [
    "X-Amz-Signature",
    "X-Goog-Signature",
    "Signature",
    "signature",
    "sig",
    "token",
    "access_token",
    "hmac",
    "md5",
];

/// Names of parameters in which `*` stands for any text, such as `utm_*`.
#[derive(Clone, Debug)]
pub(crate) struct ParameterGlob(WildMatch);

impl Value for ParameterGlob {}

impl FromStr for ParameterGlob {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let name = text.trim();
        if name.is_empty() || name.contains(['?', '&', '=', '#', ',', ' ']) {
            return Err(
                "expected a parameter's name, in which * stands for any text, such as utm_*",
            );
        }
        Ok(Self(WildMatch::new(name)))
    }
}

#[derive(Debug)]
pub(crate) struct QueryFilter {
    ignored: Vec<ParameterGlob>,
    /// If there are any, all others are ignored.
    kept: Vec<WildMatch>,
    /// Nothing makes up for a signature that is left out, and the log has not said so yet.
    must_warn: AtomicBool,
}

impl QueryFilter {
    /// `None` for a route whose keys have the whole query.
    pub(super) fn of(settings: &RouteSettings) -> Option<Self> {
        let RouteSettings { ignore_query, keep_query, rules, .. } = settings;
        // Some origins read `PAGE` as `page`.
        let in_any_case =
            |glob: &ParameterGlob| WildMatch::new_case_insensitive(&glob.0.to_string());
        (!ignore_query.is_empty() || !keep_query.is_empty()).then(|| Self {
            ignored: ignore_query.clone(),
            kept: keep_query.iter().map(in_any_case).collect(),
            must_warn: (!rules.check_access).into(),
        })
    }

    /// `url` without the ignored parameters, if it has any.
    pub(super) fn strip(&self, url: &str) -> Option<String> {
        let (path, query) = url.split_once('?')?;
        let (ignored, kept): (Vec<_>, Vec<_>) =
            query.split('&').partition(|pair| self.ignores(pair));
        if self.must_warn.load(Relaxed)
            && let Some(name) =
                ignored.iter().map(|it| name_in(it)).find(|it| names_a_credential(it))
            && self.must_warn.swap(false, Relaxed)
        {
            tracing::warn!("{}", gives_away(name));
        }
        let mark = if kept.is_empty() { "" } else { "?" };
        (!ignored.is_empty()).then(|| [path, mark, &kept.join("&")].concat())
    }

    /// What the operator should know before any request comes.
    pub(super) fn warning(&self) -> Option<String> {
        let signature_in = |ParameterGlob(glob): &ParameterGlob| {
            let text = glob.to_string();
            let known = SIGNATURES.into_iter().find(|name| glob.matches(name)).map(String::from);
            known.or_else(|| names_a_credential(&text).then_some(text))
        };
        let name = self.ignored.iter().find_map(signature_in)?;
        self.must_warn.load(Relaxed).then(|| gives_away(&name))
    }

    /// One client must not decide what others get. So a parameter is ignored only if no origin
    /// would read it as one that is kept: not decoded, nor as an array, nor split at a `;`.
    fn ignores(&self, pair: &str) -> bool {
        let name = percent_decode_str(name_in(pair)).decode_utf8_lossy();
        let is_kept = || {
            let plain =
                name.split('[').next().unwrap_or_default().trim().replace(['.', '+', ' '], "_");
            self.kept.iter().any(|glob| glob.matches(&name) || glob.matches(&plain))
        };
        !pair.contains(';')
            && (self.ignored.iter().any(|glob| glob.0.matches(&name))
                || !(self.kept.is_empty() || is_kept()))
    }
}

/// The tag by which a device learns that its copy is purged, if it has that under another URL than
/// the key's `url`.
pub(crate) fn key_tag(url: &str) -> String {
    format!("cloudlet-key-{}", hex(&digest(&SHA256, url.as_bytes()).as_ref()[..16]))
}

fn name_in(pair: &str) -> &str {
    pair.split('=').next().unwrap_or_default()
}

fn gives_away(name: &str) -> String {
    format!(
        "the parameter {name:.64} looks like a signature, and is left out of the key. Without \
         check-access, anyone gets the stored copy with no signature, or a wrong or expired one"
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    fn filter(ignored: &[&str], kept: &[&str]) -> QueryFilter {
        let globs = |all: &[&str]| all.iter().map(|it| it.parse().unwrap()).collect();
        let (ignore_query, keep_query) = (globs(ignored), globs(kept));
        QueryFilter::of(&RouteSettings { ignore_query, keep_query, ..Default::default() }).unwrap()
    }

    #[test]
    fn ignored_parameters_go_and_the_others_keep_their_order_and_spelling() {
        let filter = filter(&["utm_*", "ref"], &[]);
        for (url, key) in [
            ("/a?utm_source=x", Some("/a")),
            ("/a?z=%41&ref&utm%5Fid=1&b=", Some("/a?z=%41&b=")),
            ("/a?referrer=1&b=utm_x", None),
            ("/a?utm_x=1;page=2", None),
            ("/utm_x", None),
        ] {
            assert_eq!(filter.strip(url).as_deref(), key, "{url}");
        }
    }

    #[test]
    fn a_kept_parameter_stays_in_every_spelling_that_an_origin_may_accept() {
        let filter = filter(&[], &["page_no"]);
        for kept in ["page_no=2", "PAGE_NO=2", "%70age_no=2", "page_no[]=2", "page.no=2"] {
            assert_eq!(filter.strip(&format!("/a?x=1&{kept}")), Some(format!("/a?{kept}")));
        }
    }

    #[test]
    fn only_a_glob_that_covers_a_signature_gets_a_warning() {
        for glob in ["*", "X-Amz-*", "sig", "my_token", "Expires"] {
            assert!(filter(&[glob], &[]).warning().is_some(), "{glob}");
        }
        assert_eq!(filter(&["utm_*", "fbclid", "design"], &[]).warning(), None);
    }
}

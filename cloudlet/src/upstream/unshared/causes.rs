//! Says why a download was not shared, and which setting would help.

use std::collections::BTreeSet;

use cloudlet_http::personal::{FORWARDED_FOR, is_part_of_a_signature, token_in};
use http::{HeaderName, header};

use crate::{
    Key, Request,
    consistency::{Head, StoreOutcome},
};

/// What a suggested setting may list.
const MAX_VALUES: usize = 16;
const LONGEST_VALUE: usize = 100;

/// A reason, and the setting that would help.
pub(super) type Cause = (&'static str, String);

/// `None` for a reply that is not the object, such as a refusal.
pub(super) fn cause(head: &Head, request: &Request) -> Option<Cause> {
    let only_the_origin = |reason| (reason, String::new());
    if head.status.is_redirection() {
        return redirected(head, request);
    }
    if !head.status.is_success() {
        return None;
    }
    // A server that compresses as it sends makes the file's tag weak.
    let is_coded = head.headers.contains_key(header::CONTENT_ENCODING);
    let no_strong_tag = |reason| match is_coded && head.headers.contains_key(header::ETAG) {
        true => (
            reason,
            with_check_access(request, list_setting("remove-request-header", ["accept-encoding"])),
        ),
        false => only_the_origin(reason),
    };
    let check_access = |reason| match head.validators.has_strong_etag() {
        true if token_in(request.key.url()).is_some() => signed(request),
        true => (reason, "check-access".into()),
        false => no_strong_tag("it is for one user, and has no strong ETag to check access by"),
    };
    Some(match StoreOutcome::of_unstorable(head, request) {
        _ if request.is_never_cached() => ("the route caches nothing", "consistency".into()),
        _ if head.is_storable(request) => only_the_origin("the request went past the cache"),
        StoreOutcome::NoStore => only_the_origin("the reply says no-store"),
        StoreOutcome::Private => check_access("the reply says private"),
        StoreOutcome::Authorized => check_access("the request has Authorization"),
        StoreOutcome::Personal if !head.validators.has_strong_etag() => {
            personal(request).unwrap_or_else(|| check_access("the request is personal"))
        }
        StoreOutcome::Personal => check_access("the request is personal"),
        StoreOutcome::SetsCookie => ("the reply sets a cookie", "drop-set-cookie".into()),
        StoreOutcome::KeepsCookie => check_access("the reply sets a cookie"),
        StoreOutcome::Restricted => ("the parent asks for a token", "token-keys".into()),
        StoreOutcome::VariesOnAll => only_the_origin("the reply says Vary: *"),
        StoreOutcome::Unconfirmed => only_the_origin("the origin confirms no ETag by a 304"),
        StoreOutcome::NoStrongTag => {
            no_strong_tag("the reply has no strong ETag to check access by")
        }
        StoreOutcome::TaggedByDate => {
            only_the_origin("the reply varies by user, and its ETag is made of a date")
        }
        _ => ("the reply has no lifetime and no validator", r#"consistency = "fixed""#.into()),
    })
}

/// The body crosses without the node, so the row shows only its requests.
fn redirected(head: &Head, request: &Request) -> Option<Cause> {
    let location = head.headers.get(header::LOCATION)?.to_str().ok()?;
    let host = Key::root_in(location).split_once("://")?.1;
    let is_elsewhere = Key::root_in(location) != request.key.root() && !host.contains('@');
    let mut setting = list_setting("follow-redirects", [host]);
    if request.is_personal() {
        setting = with_check_access(request, setting);
    }
    is_elsewhere.then_some(("clients are redirected to another host", setting))
}

pub(super) fn signed(request: &Request) -> Cause {
    let url = request.key.url();
    let names = Key::parameters_in(url).map(|(name, _)| name);
    let names = names.filter(|&name| is_part_of_a_signature(name) || token_in(url) == Some(name));
    let glob = |name| {
        let covers = |glob: &&str| str::starts_with(name, glob.trim_end_matches('*'));
        ["X-Amz-*", "X-Goog-*"].into_iter().find(covers).unwrap_or(name)
    };
    let setting = list_setting("ignore-query", names.map(glob));
    ("each URL has a signature of its own", with_check_access(request, setting))
}

fn with_check_access(request: &Request, setting: String) -> String {
    if request.rules.check_access { setting } else { format!("check-access, {setting}") }
}

/// A line for a config file.
fn list_setting<'a>(key: &str, values: impl IntoIterator<Item = &'a str>) -> String {
    let values: BTreeSet<_> = values.into_iter().collect();
    let quoted = values
        .into_iter()
        .take(MAX_VALUES)
        .map(|it| format!("{:?}", &it[..it.floor_char_boundary(LONGEST_VALUE)]));
    format!("{key} = [{}]", quoted.collect::<Vec<_>>().join(", "))
}

/// A header that may well name no user.
fn personal(request: &Request) -> Option<Cause> {
    let mut names = request.harmless.others_in(&request.headers);
    let name = names
        .find(|&name| ![header::COOKIE, header::AUTHORIZATION, FORWARDED_FOR].contains(name))?;
    Some(("a request header may name a user", list_setting("harmless-header", [name.as_str()])))
}

/// Names the parameters in which two queries differ, and never their values.
pub(super) fn ignore_query(a: &str, b: &str) -> String {
    fn only_in<'a>(ours: &'a str, theirs: &str) -> Vec<&'a str> {
        let differing = ours.split('&').filter(|pair| !theirs.split('&').any(|it| it == *pair));
        differing.filter_map(|pair| Some(pair.split_once('=')?.0)).collect()
    }
    let names = [only_in(a, b), only_in(b, a)].concat();
    list_setting("ignore-query", if names.is_empty() { vec!["*"] } else { names })
}

/// For a body that has come again because of a header in its `Vary`.
pub(super) fn varied(head: &Head, request: &Request, name: &HeaderName) -> Cause {
    let setting = match *name {
        header::USER_AGENT => list_setting("remove-request-header", [name.as_str()]),
        _ if request.harmless.contains(name) => String::new(),
        _ if head.validators.has_strong_etag() => "check-access".into(),
        _ => String::new(),
    };
    ("one body came as several variants, by its Vary", setting)
}

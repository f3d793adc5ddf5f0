//! Which bodies may be coded as a difference, and serve as the dictionary of another (RFC 9842).

use std::sync::LazyLock;

use cloudlet_http::{
    Variant, members,
    personal::{HarmlessHeaders, Sharing, WrittenFor, token_in},
};
use http::{HeaderName, StatusCode, header};

use super::Head;
use crate::Key;

/// The longest body, without its coding, that is either.
pub(crate) const MAX_DICTIONARY: u64 = 8 << 20;

/// From a parent: the SHA-256 and the length of the body without its coding. It says that the
/// parent keeps the body as a dictionary, and lets a site verify what it has decoded.
pub(crate) const PLAIN_BODY: HeaderName = HeaderName::from_static("cloudlet-body");

/// From any other origin that takes the body as a dictionary.
pub(crate) const USE_AS_DICTIONARY: HeaderName = HeaderName::from_static("use-as-dictionary");

/// The variant of the bodies that a parent keeps only as dictionaries. They are no objects.
pub(crate) static KEPT_FOR_CHILDREN: LazyLock<Variant> =
    LazyLock::new(|| [(PLAIN_BODY, None)].into_iter().collect());

/// Only what anybody can have may be coded. The length of a difference tells of what both bodies hold.
pub(crate) fn may_be_coded(head: &Head) -> bool {
    head.status == StatusCode::OK
        && (!head.history.is_personal || is_the_same_for_all_users(head))
        && !(head.directives.private || head.forbids_storing() || head.sets_cookie)
        && !(head.is_checked || head.is_restricted || head.is_computed)
        && (head.directives.public || token_in(Key::url_in(&head.name)).is_none())
        && head.length.is_none_or(|length| length <= MAX_DICTIONARY)
}

fn is_the_same_for_all_users(head: &Head) -> bool {
    let names_no_user = |name: &[u8]| {
        HeaderName::from_bytes(name).is_ok_and(|it| HarmlessHeaders::default().contains(&it))
    };
    Sharing::of(&head.directives, head.stated_lifetime, WrittenFor::Web) == Sharing::Shared
        && members(&head.headers, &header::VARY).all(names_no_user)
}

/// Whether its origin has said that it can make differences from it.
pub(crate) fn is_dictionary(head: &Head) -> bool {
    let coding = head.headers.get(header::CONTENT_ENCODING);
    (head.headers.contains_key(PLAIN_BODY) || head.headers.contains_key(USE_AS_DICTIONARY))
        && coding.is_none_or(|coding| coding == "gzip" || coding == "zstd")
        && may_be_coded(head)
}

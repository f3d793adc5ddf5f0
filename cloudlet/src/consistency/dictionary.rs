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

impl Head {
    /// Only what anybody may have is. The length of a difference tells of what both bodies hold.
    pub(crate) fn may_be_coded(&self) -> bool {
        self.status == StatusCode::OK
            && (!self.history.is_personal || self.is_the_same_for_all_users())
            && !(self.directives.private || self.forbids_storing() || self.sets_cookie)
            && !(self.is_checked || self.is_restricted || self.is_computed)
            && (self.directives.public || token_in(Key::url_in(&self.name)).is_none())
            && self.length.is_none_or(|length| length <= MAX_DICTIONARY)
    }

    fn is_the_same_for_all_users(&self) -> bool {
        let names_no_user = |name: &[u8]| {
            HeaderName::from_bytes(name).is_ok_and(|it| HarmlessHeaders::default().contains(&it))
        };
        Sharing::of(&self.directives, self.stated_lifetime, WrittenFor::Web) == Sharing::Shared
            && members(&self.headers, &header::VARY).all(names_no_user)
    }

    /// Whether its origin has said that it can make differences from it.
    pub(crate) fn is_dictionary(&self) -> bool {
        let coding = self.headers.get(header::CONTENT_ENCODING);
        (self.headers.contains_key(PLAIN_BODY) || self.headers.contains_key(USE_AS_DICTIONARY))
            && coding.is_none_or(|coding| coding == "gzip" || coding == "zstd")
            && self.may_be_coded()
    }
}

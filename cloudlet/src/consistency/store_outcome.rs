//! Why a reply was stored or not, in an operator's words.

use cloudlet_http::personal::Sharing;
use http::header::AUTHORIZATION;

use super::Head;
use crate::Request;

/// What became of a fetch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum StoreOutcome {
    Stored,
    NotWorthIt,
    TooLarge,
    PurgedMeanwhile,
    Failed,
    Abandoned,
    Bypassed,
    NoStore,
    Private,
    Authorized,
    Personal,
    Restricted,
    SetsCookie,
    KeepsCookie,
    VariesOnAll,
    Status,
    NoLifetime,
    NoStrongTag,
    TaggedByDate,
    NotTheObject,
    Unconfirmed,
}

impl StoreOutcome {
    pub(crate) const ALL: [Self; 21] = [
        Self::Stored,
        Self::NotWorthIt,
        Self::TooLarge,
        Self::PurgedMeanwhile,
        Self::Failed,
        Self::Abandoned,
        Self::Bypassed,
        Self::NoStore,
        Self::Private,
        Self::Authorized,
        Self::Personal,
        Self::Restricted,
        Self::SetsCookie,
        Self::KeepsCookie,
        Self::VariesOnAll,
        Self::Status,
        Self::NoLifetime,
        Self::NoStrongTag,
        Self::TaggedByDate,
        Self::NotTheObject,
        Self::Unconfirmed,
    ];

    /// For a reply to `request` that may not be stored.
    pub(crate) fn of_unstorable(head: &Head, request: &Request) -> Self {
        if request.rules.check_access {
            super::checked::why_not_granted(head)
        } else if head.forbids_storing() {
            Self::NoStore
        } else if head.directives.private {
            Self::Private
        } else if head.sets_cookie && !request.rules.store_set_cookie {
            if request.rules.drop_set_cookie { Self::KeepsCookie } else { Self::SetsCookie }
        } else if head.is_restricted && !request.rules.is_restricted {
            Self::Restricted
        } else if head.variant.is_none() {
            Self::VariesOnAll
        } else if request.headers.contains_key(AUTHORIZATION) && !head.suits(request) {
            Self::Authorized
        } else if request.authorized || head.sharing(request) != Sharing::Shared {
            Self::Personal
        } else if !head.is_cacheable_by_default() {
            Self::Status
        } else {
            Self::NoLifetime
        }
    }

    pub(crate) fn as_str(self) -> &'static str {
        match self {
            Self::Stored => "stored",
            Self::NotWorthIt => "not stored: it was worth less than what it would have displaced",
            Self::TooLarge => "not stored whole: it is larger than the node",
            Self::PurgedMeanwhile => "not stored: it was purged while it was being fetched",
            Self::Failed => {
                "not stored: the fetch failed, or its body broke off or did not match its digest"
            }
            Self::Abandoned => {
                "not stored whole: its readers left or paused before the end; see finish-downloads"
            }
            Self::Bypassed => {
                "not stored: the request was a HEAD, or had no-store, a condition for the origin, scattered ranges, or Accept: text/event-stream"
            }
            Self::NoStore => "not stored: the reply had Cache-Control: no-store",
            Self::Private => "not stored: the reply had Cache-Control: private",
            Self::Authorized => {
                "not stored: the request had Authorization, and the reply did not say public"
            }
            Self::Personal => {
                "not stored: the request was personal, and the reply did not say public"
            }
            Self::SetsCookie => {
                "not stored: the reply had Set-Cookie, and the route does not have store-set-cookie or drop-set-cookie"
            }
            Self::KeepsCookie => {
                "not stored: the reply had Set-Cookie, and drop-set-cookie takes that only off one that has a lifetime"
            }
            Self::Restricted => {
                "not stored: it is only for clients with a token, and this route checks none"
            }
            Self::NoStrongTag => {
                "not stored: check-access needs a strong ETag, and the reply had none"
            }
            Self::Unconfirmed => {
                "not stored: the origin gave no 304 for the tag that the site holds, or could not be asked for one"
            }
            Self::TaggedByDate => {
                "not stored: the reply varies by its user, and its ETag is made of a date that other users' files may share"
            }
            Self::NotTheObject => {
                "not stored: the origin did not send the object, and check-access keeps nothing else"
            }
            Self::VariesOnAll => "not stored: the reply had Vary: *",
            Self::Status => "not stored: a reply with its status needs a stated lifetime",
            Self::NoLifetime => {
                "not stored: the reply had neither a lifetime nor an ETag or Last-Modified"
            }
        }
    }
}

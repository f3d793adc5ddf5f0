//! For whom a copy was fetched, and what follows for the rule of [`cloudlet_http::personal`].
//!
//! That rule runs both ways. One user's reply is not given to another, and a user is not given the
//! reply for strangers in place of their own.

use cloudlet_http::{
    TAGS,
    personal::{WrittenFor, keep_impersonal},
};
use http::HeaderMap;

use crate::{
    Request,
    types::{ANONYMOUS, History},
};

/// Leaves what a copy for others may have of a user's `reply`. Without tags it would miss its purges.
pub(crate) fn keep_impersonal_and_tags(reply: &mut HeaderMap) {
    let tags = reply.iter().filter(|(name, _)| TAGS.contains(name));
    let tags: HeaderMap = tags.map(|(name, line)| (name.clone(), line.clone())).collect();
    keep_impersonal(reply);
    reply.extend(tags);
}

/// Addresses and users are known by their [ids](Request::client_id).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Audience {
    Strangers,
    Address(u64),
    User(u64),
    /// Version 0.1.0 took the request for a personal one, and noted no more.
    SomeUser,
    /// It did not, but it missed most ways of naming a user.
    Unknown,
}

impl Audience {
    pub(super) fn of(history: &History) -> Self {
        match (history.fetched_for, history.is_personal) {
            (Some(id), true) => Self::User(id),
            (Some(ANONYMOUS), false) => Self::Strangers,
            (Some(id), false) => Self::Address(id),
            (None, true) => Self::SomeUser,
            (None, false) => Self::Unknown,
        }
    }

    /// Whether the question of users does not arise: neither request names one, and the origin
    /// could not tell `request` from the one that fetched the copy.
    pub(super) fn includes(self, request: &Request) -> bool {
        match self {
            _ if request.is_personal() => false,
            Self::Strangers => request.client_id() == ANONYMOUS,
            Self::Address(id) => request.client_id() == id,
            Self::User(_) | Self::SomeUser | Self::Unknown => false,
        }
    }

    /// Whether some of the copy's headers may be about a user other than that of `request`.
    pub(super) fn is_another_user_than(self, request: &Request) -> bool {
        match self {
            Self::Strangers => false,
            Self::Address(id) | Self::User(id) => request.client_id() != id,
            Self::SomeUser | Self::Unknown => true,
        }
    }

    /// The kind of cache that the copy's headers must be read for, if it is to answer `request`.
    pub(super) fn cache_for(self, request: &Request) -> WrittenFor {
        let is_personal = matches!(self, Self::User(_)) || request.is_personal();
        // That user may have been an app's.
        match self == Self::SomeUser || (is_personal && request.is_from_app()) {
            true => WrittenFor::Device,
            false => WrittenFor::Web,
        }
    }
}

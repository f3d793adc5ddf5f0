//! Whom a copy may answer, given who fetched it. The rule is that of [`cloudlet_http::personal`].
//!
//! It runs both ways. One user's reply is not given to another, and a user is not given the reply
//! for strangers in place of their own.

use cloudlet_http::personal::{Sharing, WrittenFor};

use super::Head;
use crate::{Request, types::ANONYMOUS};

impl Head {
    /// On what terms this may answer `request`.
    pub(crate) fn sharing(&self, request: &Request) -> Sharing {
        if self.is_anyones_for(request) {
            return Sharing::Shared;
        }
        // Version 0.1.0 did not note whether a personal request came from an app.
        let may_be_an_apps = self.history.is_personal && self.history.fetched_for.is_none();
        let is_personal = self.history.is_personal || request.is_personal();
        let cache = match may_be_an_apps || (is_personal && request.is_from_app()) {
            true => WrittenFor::Device,
            false => WrittenFor::Web,
        };
        match Sharing::of(&self.directives, self.stated_lifetime, cache) {
            Sharing::IfConfirmed if !self.can_be_confirmed() => Sharing::Never,
            terms => terms,
        }
    }

    /// Whether the question of users does not arise: the origin has called this `public`, or it
    /// could not tell `request` from the one that fetched this, and neither names a user.
    pub(super) fn is_anyones_for(&self, request: &Request) -> bool {
        self.directives.public
            || !(self.history.is_personal || request.is_personal())
                && self.history.fetched_for == Some(request.client_id())
    }

    /// Whether it was fetched for a request that told the origin nothing of its client.
    pub(crate) fn is_for_strangers(&self) -> bool {
        self.history.fetched_for == Some(ANONYMOUS)
    }

    /// Whether it was fetched for another user than that of `request`, so that some of its headers
    /// may be about that user.
    pub(crate) fn is_another_users(&self, request: &Request) -> bool {
        self.history.is_personal && self.history.fetched_for != Some(request.client_id())
    }

    fn can_be_confirmed(&self) -> bool {
        self.has_validator() && self.validators.has_strong_etag()
    }
}

//! What may be stored, for whom, and for how long: a shared cache's verdicts on a reply, and purges.
//!
//! Every verdict here is synchronous, and is handed the time. The rules that a device's cache has
//! in common with a node's are in [`cloudlet_http`].

mod audience;
pub(crate) mod checked;
mod dictionary;
mod digest;
mod freshness;
mod head;
pub(crate) mod purge;
mod selection;
mod store_outcome;
#[cfg(test)]
pub(crate) mod tests;
mod watchlist;

pub(crate) use self::{
    audience::{Audience, keep_impersonal_and_tags},
    dictionary::{
        KEPT_FOR_CHILDREN, MAX_DICTIONARY, PLAIN_BODY, USE_AS_DICTIONARY, is_dictionary,
        may_be_coded,
    },
    digest::{Digests, listed_digests, with_digest_check},
    head::{Arrival, Head, mark_if_restricted},
    selection::Selection,
    store_outcome::StoreOutcome,
    watchlist::Watchlist,
};

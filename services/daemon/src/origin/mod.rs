//! Everything that crosses the slow link.
//!
//! [`Gateway::send`] is the one function that sends to origins. The cache's fills, refreshes and VM
//! packs reach it through [`MeteredOrigin`], token keys through [`KeyFetcher`], and pass-through
//! requests straight from the pipeline.

mod by_route;
mod client;
mod errors;
mod framing;
mod gateway;
mod last_words;
mod loop_mark;
mod metered;
mod names;
mod request;
mod signed_in;
mod silence;
mod token_keys;
mod traffic;
mod upload;

#[cfg(test)]
pub(crate) use self::names::Names;
pub(crate) use self::{
    gateway::{Frames, Gateway},
    loop_mark::{CDN_LOOP, LoopMark},
    metered::MeteredOrigin,
    request::{OriginRequest, Payload},
    signed_in::{OwnConnections, signs_in},
    token_keys::KeyFetcher,
    traffic::OriginTraffic,
    upload::Upload,
};

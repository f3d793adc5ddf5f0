//! Everything that crosses the slow link.
//!
//! [`Gateway::send`] is the one function that sends to origins. The cache's fills, refreshes and VM
//! packs reach it through [`MeteredOrigin`], token keys through [`KeyFetcher`], and pass-through
//! requests straight from the pipeline.

mod client;
mod errors;
mod gateway;
mod loop_mark;
mod metered;
mod names;
mod silence;
mod token_keys;
mod traffic;

#[cfg(test)]
pub(crate) use self::names::Names;
pub(crate) use self::{
    client::Upload,
    gateway::{Frames, Gateway, OriginRequest, Payload},
    loop_mark::{CDN_LOOP, LoopMark},
    metered::MeteredOrigin,
    token_keys::KeyFetcher,
    traffic::OriginTraffic,
};

//! Everything that crosses the slow link.
//!
//! [`Gateway::send`] is the one function that sends to origins. The cache's fills, refreshes and VM
//! packs reach it through [`MeteredOrigin`], token keys through [`KeyFetcher`], and pass-through
//! requests straight from the pipeline.
//!
//! An [`exchange`] gets a reply's head over a connection from the [`client`]. The body is read by
//! [`reply`], at the pace that the [`schedule`] allows, and carried on by [`resume`] if it breaks off.

mod by_route;
mod client;
mod errors;
mod exchange;
mod framing;
mod gateway;
mod loop_mark;
mod metered;
mod redirects;
mod reply;
mod request;
mod rest;
mod resume;
mod schedule;
mod silence;
mod token_keys;
mod traffic;
mod upload;

pub(crate) use self::{
    client::{OwnConnections, signs_in},
    gateway::{Frames, Gateway},
    loop_mark::{CDN_LOOP, LoopMark},
    metered::MeteredOrigin,
    request::{OriginRequest, Payload},
    schedule::{BackgroundHours, Claim, MAX_NAMED, Phase, Urgency, Usage},
    token_keys::KeyFetcher,
    traffic::OriginTraffic,
    upload::Upload,
};

//! VM states: named, immutable files that are stored and moved as deduplicated chunks.
//!
//! A file is cut into *chunks*, which are named by their hashes, and a *manifest* says how to put
//! them together again. Chunks are compressed in *frames*, and frames are stored in *packs*.
//! [`Export`] writes states to a folder for a web server, and [`States`] is a node's part.

mod error;
mod export;
mod format;
#[cfg(feature = "fuzzing")]
pub(crate) mod fuzzing;
mod node;
#[cfg(test)]
mod tests;

pub(crate) use self::node::Host;
pub use self::{
    error::{Fault, StateError},
    export::{Export, Exported},
    format::{Cutting, FileInfo, Part, Recorder, StateName, WorkingSet},
    node::{
        Fetch, OpenInfo, OpenState, Pull, Push, Pushed, StateInfo, States, Stranded, Stretch, Tally,
    },
};

//! Several nodes as one cache.

mod membership;
mod placement;

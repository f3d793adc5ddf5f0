//! Several nodes as one cache.

mod leaving;
mod membership;
mod placement;

//! When a load test sends its requests.

use std::fmt;

/// When requests are sent.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Pace {
    /// So many a second, whether or not earlier ones have been answered. A request's time runs from
    /// when it was due, so a stall counts against every request that it delays.
    Open(u32),
    /// So many at a time, each as soon as another has been answered.
    Closed(u32),
}

impl fmt::Display for Pace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Open(rate) => write!(f, "{rate} a second"),
            Self::Closed(concurrency) => write!(f, "{concurrency} at a time"),
        }
    }
}

//! The kinds of value that settings have, each with a parser that says what it expected.

use std::{fmt, net::SocketAddr, str::FromStr, time::Duration};

use cloudlet_core::ByteSize;
use http::uri::Authority;

/// `HOST:PORT`, where the host is a name or an IP address.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Address(String);

impl Address {
    pub(super) fn loopback(port: u16) -> Self {
        SocketAddr::from(([127, 0, 0, 1], port)).into()
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }
}

impl From<SocketAddr> for Address {
    fn from(address: SocketAddr) -> Self {
        Self(address.to_string())
    }
}

impl FromStr for Address {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let valid =
            |a: &Authority| a.port().is_some() && !a.host().is_empty() && !text.contains('@');
        let authority = text.trim().parse().ok().filter(valid);
        authority.map(|a| Self(a.to_string())).ok_or("expected HOST:PORT, such as 127.0.0.1:7070")
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// A length of time, above zero and short enough to add to any instant.
#[derive(Clone, Copy, Debug)]
pub(super) struct Period(pub(super) Duration);

impl FromStr for Period {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match humantime::parse_duration(text.trim()) {
            Ok(time) if !time.is_zero() && time.as_secs() <= 1 << 31 => Ok(Self(time)),
            Ok(_) => Err("a time must be above zero, and at most 68 years"),
            Err(_) => Err("expected a time with its unit, such as 250ms, 30s or 1h"),
        }
    }
}

/// A [`Period`], or zero for none.
#[derive(Clone, Copy, Debug)]
pub(super) struct Limit(pub(super) Option<Duration>);

impl FromStr for Limit {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if humantime::parse_duration(text.trim()).is_ok_and(|time| time.is_zero()) {
            return Ok(Self(None));
        }
        text.parse().map(|Period(time)| Self(Some(time)))
    }
}

/// The largest body of a cached POST, or zero for none.
#[derive(Clone, Copy, Debug)]
pub(super) struct PostSize(pub(super) Option<ByteSize>);

impl FromStr for PostSize {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let size = text.parse::<ByteSize>().ok().filter(|&size| size <= ByteSize::mib(2));
        let size =
            size.ok_or("expected the size of the largest body, such as 64KiB, up to 2MiB")?;
        Ok(Self((size.bytes() > 0).then_some(size)))
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Threads(pub(super) usize);

impl FromStr for Threads {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let count = text.trim().parse().ok().filter(|count| (1..=1024).contains(count));
        count.map(Self).ok_or("expected a number from 1 to 1024")
    }
}

/// Money, in a currency's smallest unit.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Amount(pub(super) u64);

impl FromStr for Amount {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let amount = text.trim().parse().ok().filter(|&amount| amount <= 1_000_000_000_000);
        amount.map(Self).ok_or(
            "expected a whole number up to 10^12; for a smaller price, count in a smaller unit",
        )
    }
}

//! The kinds of value that settings have, each with a parser that says what it expected.

use std::{
    fmt,
    net::{IpAddr, SocketAddr},
    path::{Path, PathBuf},
    str::FromStr,
};

use clap::{Arg, builder::BoolishValueParser, value_parser};
pub(crate) use cloudlet_core::settings::{Limit, Period};
use cloudlet_core::{ByteSize, DiscoveryMode, NodeName, Objective, PolicyKind, Share};
use http::uri::Authority;
use ipnet::IpNet;

use super::{Hours, LinkRate};
use crate::net::{BoxError, ProxySetting};

/// A kind of value. Most need nothing but their `FromStr`, and an empty `impl`.
pub(crate) trait Value:
    FromStr<Err: fmt::Display + Into<BoxError>> + Clone + Send + Sync + 'static
{
    /// What separates the items of a list in one flag or variable, if anything can.
    const SEPARATOR: Option<char> = Some(',');

    /// Tells `flag` how to parse the value.
    fn complete_flag(flag: Arg) -> Arg {
        flag.value_parser(|text: &str| text.parse::<Self>())
    }

    /// What the value means in a config file that is in `folder`.
    fn in_folder(self, _folder: &Path) -> Self {
        self
    }
}

impl Value for Address {}
impl Value for Amount {}
impl Value for ByteSize {}
impl Value for DiscoveryMode {}
impl Value for Hours {}
impl Value for Limit {}
impl Value for LinkRate {}
impl Value for Network {}
impl Value for NodeName {}
impl Value for Objective {}
impl Value for Period {}
impl Value for PolicyKind {}
impl Value for Share {}
impl Value for String {}
impl Value for Threads {}

/// A switch. Its flag needs no value, and also takes words such as `yes` and `off`.
impl Value for bool {
    fn complete_flag(flag: Arg) -> Arg {
        flag.num_args(0..=1).default_missing_value("true").value_parser(BoolishValueParser::new())
    }
}

/// Its URL may hold a password.
impl Value for ProxySetting {
    fn complete_flag(flag: Arg) -> Arg {
        flag.value_parser(str::parse::<Self>).hide_env_values(true)
    }
}

impl Value for u32 {
    fn complete_flag(flag: Arg) -> Arg {
        flag.value_parser(value_parser!(u32))
    }
}

impl Value for PathBuf {
    fn complete_flag(flag: Arg) -> Arg {
        flag.value_parser(value_parser!(PathBuf))
    }

    /// A relative path starts from the folder. `-` (standard output), a URL and `""` are no paths.
    fn in_folder(self, folder: &Path) -> Self {
        match self.to_str() {
            Some(text) if text == "-" || text.is_empty() || text.contains("://") => self,
            _ => folder.join(self),
        }
    }
}

/// `HOST:PORT`, where the host is a name or an IP address.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Address(String);

impl Address {
    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }

    pub(crate) fn host_and_port(&self) -> (&str, u16) {
        let (host, port) = self.0.rsplit_once(':').unwrap_or_default();
        (host, port.parse().unwrap_or_default())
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

/// An IP address, or a block of them.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Network(IpNet);

impl Network {
    pub(crate) fn contains(self, address: IpAddr) -> bool {
        self.0.contains(&address)
    }
}

impl FromStr for Network {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let one = text.trim().parse::<IpAddr>().map(IpNet::from).ok();
        let network = one.or_else(|| text.trim().parse().ok());
        network.map(Self).ok_or("expected an IP address or a block, such as 10.0.0.7 or 10.0.0.0/8")
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Threads(pub(crate) usize);

impl FromStr for Threads {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let count = text.trim().parse().ok().filter(|count| (1..=1024).contains(count));
        count.map(Self).ok_or("expected a number from 1 to 1024")
    }
}

/// Money, in a currency's smallest unit.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Amount(pub(crate) u64);

impl FromStr for Amount {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let amount = text.trim().parse().ok().filter(|&amount| amount <= 1_000_000_000_000);
        amount.map(Self).ok_or(
            "expected a whole number up to 10^12; for a smaller price, count in a smaller unit",
        )
    }
}

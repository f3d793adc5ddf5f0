//! The values that cross the language boundary.

use cloudlet_sdk as sdk;

/// The settings of a client.
#[derive(uniffi::Record)]
pub struct Options {
    /// gRPC addresses or DNS names, each as `HOST:PORT`.
    #[uniffi(default = [])]
    pub cloudlets: Vec<String>,
    /// With this CA, all cloudlets must speak TLS and have a certificate from it.
    #[uniffi(default = None)]
    pub ca_pem: Option<String>,
    /// A DNS name that those certificates must be valid for.
    #[uniffi(default = None)]
    pub cloudlet_name: Option<String>,
    /// Lets https requests and credentials go to a cloudlet off loopback without TLS.
    #[uniffi(default = false)]
    pub allow_plaintext: bool,
    /// Whether the other nodes of a cloudlet's site are used too.
    #[uniffi(default = true)]
    pub members: bool,
    /// A CA to trust for the cloud, beside the usual ones.
    #[uniffi(default = None)]
    pub cloud_ca_pem: Option<String>,
    /// How long cloudlets may be silent before the cloud is asked. By default it adapts.
    #[uniffi(default = None)]
    pub deadline_millis: Option<u64>,
    /// How long the cloud may stay silent.
    #[uniffi(default = 30000)]
    pub cloud_timeout_millis: u64,
    /// Keeps replies on the device.
    #[uniffi(default = None)]
    pub cache: Option<CacheOptions>,
}

/// The settings of the cache on the device.
#[derive(uniffi::Record)]
pub struct CacheOptions {
    /// What it may hold in memory.
    #[uniffi(default = 4194304)]
    pub memory_bytes: u64,
    /// Where copies survive a restart.
    #[uniffi(default = None)]
    pub folder: Option<String>,
    /// What it may hold there.
    #[uniffi(default = 33554432)]
    pub disk_bytes: u64,
}

/// A request.
#[derive(uniffi::Record)]
pub struct Request {
    /// The URL, as it would be fetched without a cloudlet.
    pub url: String,
    /// What to do with it.
    pub kind: RequestKind,
    /// How far the request may go.
    pub reach: Reach,
    /// Its headers.
    #[uniffi(default = [])]
    pub headers: Vec<Header>,
}

/// What a request does.
#[derive(uniffi::Enum)]
pub enum RequestKind {
    /// A GET.
    Get,
    /// A POST that changes nothing, and so may be cached or sent twice.
    Compute {
        /// Its body.
        input: Vec<u8>,
    },
    /// Any request. It goes straight to the cloud, at most once.
    Send {
        /// Its method.
        method: String,
        /// Its body.
        body: Vec<u8>,
    },
}

/// How far a request may go for its reply.
#[derive(uniffi::Enum)]
pub enum Reach {
    /// The device cache alone, where a copy that is no longer fresh may do.
    Device,
    /// The device cache and cloudlets.
    Cloudlets,
    /// Those, and the cloud.
    Cloud,
}

/// One header line.
#[derive(uniffi::Record)]
pub struct Header {
    /// Its name.
    pub name: String,
    /// Its value. In a reply, bytes that are not UTF-8 are replaced.
    pub value: String,
}

/// The start of a reply.
#[derive(uniffi::Record)]
pub struct Head {
    /// The HTTP status. A redirect is not followed.
    pub status: u16,
    /// The headers, with names in lower case.
    pub headers: Vec<Header>,
    /// Where it came from.
    pub source: Source,
}

/// A whole reply.
#[derive(uniffi::Record)]
pub struct Response {
    /// Its start.
    pub head: Head,
    /// Its body.
    pub body: Vec<u8>,
}

/// Where a reply came from.
#[derive(uniffi::Enum)]
pub enum Source {
    /// The device cache had a fresh copy.
    Device,
    /// The cloudlet had one.
    Local,
    /// Another node of its site had one.
    Peer,
    /// The site asked the origin.
    Origin,
    /// The site had a copy that is no longer fresh.
    Stale,
    /// The SDK fetched it from the cloud itself.
    Direct,
    /// Nothing could be reached, and the device had a copy that may be out of date.
    Offline,
}

/// What a client knows of a cloudlet.
#[derive(uniffi::Record)]
pub struct CloudletStatus {
    /// Its gRPC address.
    pub address: String,
    /// Its round trip, once that has been measured and while it is well.
    pub round_trip_millis: Option<f64>,
    /// Why it is not being used, if it has failed.
    pub problem: Option<String>,
}

impl Head {
    pub(crate) fn of(reply: &sdk::Reply) -> Self {
        let headers = reply.headers().iter().map(|(name, value)| Header {
            name: name.as_str().into(),
            value: String::from_utf8_lossy(value.as_bytes()).into(),
        });
        let source = match reply.source() {
            sdk::Source::Device => Source::Device,
            sdk::Source::Local => Source::Local,
            sdk::Source::Peer => Source::Peer,
            sdk::Source::Stale => Source::Stale,
            sdk::Source::Direct => Source::Direct,
            sdk::Source::Offline => Source::Offline,
            _ => Source::Origin,
        };
        Self { status: reply.status().as_u16(), headers: headers.collect(), source }
    }
}

impl From<Reach> for sdk::Reach {
    fn from(reach: Reach) -> Self {
        match reach {
            Reach::Device => Self::Device,
            Reach::Cloudlets => Self::Cloudlets,
            Reach::Cloud => Self::Cloud,
        }
    }
}

impl From<sdk::CloudletStatus> for CloudletStatus {
    fn from(status: sdk::CloudletStatus) -> Self {
        let round_trip_millis = status.round_trip.map(|trip| trip.as_secs_f64() * 1e3);
        Self { address: status.address.to_string(), round_trip_millis, problem: status.problem }
    }
}

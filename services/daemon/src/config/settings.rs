//! The settings as users give them: flags, variables and keys of the config file.

use std::path::PathBuf;

use clap::builder::BoolishValueParser;
use cloudlet_core::{ByteSize, DiscoveryMode, NodeName, Objective, PolicyKind, Share};

use super::{
    ConfigError,
    file::Table,
    rules::RuleSettings,
    terms::TermSettings,
    values::{Address, Limit, Period, Threads},
};
use crate::routes::OriginUrl;

/// What `cloudlet serve` takes. A flag beats its variable, which beats the config file.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct Settings {
    /// A TOML file that holds any of these settings, and any number of routes
    #[arg(long, env = "CLOUDLET_CONFIG", value_name = "FILE")]
    pub(super) config: Option<PathBuf>,

    /// Where to fetch whatever matches no other route
    #[arg(long, env = "CLOUDLET_ORIGIN", value_name = "URL")]
    pub(super) origin: Option<OriginUrl>,

    /// The node's stable identity [default: the host name]
    #[arg(long, env = "CLOUDLET_NAME")]
    pub(super) name: Option<NodeName>,

    /// The HTTP/1.1 and HTTP/2 reverse proxy [default: 127.0.0.1:7070]
    #[arg(long, env = "CLOUDLET_LISTEN", value_name = "ADDR")]
    pub(super) listen: Option<Address>,

    /// gRPC, for the SDK [default: 127.0.0.1:7071]
    #[arg(long, env = "CLOUDLET_GRPC_LISTEN", value_name = "ADDR")]
    pub(super) grpc_listen: Option<Address>,

    /// A PEM certificate chain, with which --listen and --grpc-listen speak only TLS
    #[arg(long, env = "CLOUDLET_TLS_CERT_FILE", value_name = "FILE")]
    pub(super) tls_cert_file: Option<PathBuf>,

    /// The certificate's PEM private key
    #[arg(long, env = "CLOUDLET_TLS_KEY_FILE", value_name = "FILE")]
    pub(super) tls_key_file: Option<PathBuf>,

    /// Advertise the gRPC address by multicast DNS, as _cloudlet._tcp
    #[arg(long, env = "CLOUDLET_MDNS", value_name = "BOOL")]
    #[arg(num_args = 0..=1, default_missing_value = "true", value_parser = BoolishValueParser::new())]
    pub(super) mdns: Option<bool>,

    /// Health, status and metrics [default: 127.0.0.1:7073]
    #[arg(long, env = "CLOUDLET_ADMIN_LISTEN", value_name = "ADDR")]
    pub(super) admin_listen: Option<Address>,

    /// The admin API's bearer token. Required to open the admin address off loopback
    #[arg(long, env = "CLOUDLET_ADMIN_TOKEN_FILE", value_name = "FILE")]
    pub(super) admin_token_file: Option<PathBuf>,

    /// Threads that serve requests [default: the available cores]
    #[arg(long, env = "CLOUDLET_THREADS", value_name = "N")]
    pub(super) threads: Option<Threads>,

    /// Where to write a line for each request; - is standard output
    #[arg(long, env = "CLOUDLET_ACCESS_LOG", value_name = "FILE")]
    pub(super) access_log: Option<PathBuf>,

    /// How long a stopping node serves on with readiness off, for load balancers to notice [default: 0]
    #[arg(long, env = "CLOUDLET_SHUTDOWN_DELAY", value_name = "TIME")]
    pub(super) shutdown_delay: Option<Limit>,

    /// The site's secret, of 32 or more characters. Without it the node runs alone
    #[arg(long, env = "CLOUDLET_CLUSTER_KEY_FILE", value_name = "FILE", help_heading = "Site")]
    pub(super) cluster_key_file: Option<PathBuf>,

    /// A second secret that peers may have, while the key is being changed. The file may be missing or empty
    #[arg(
        long,
        env = "CLOUDLET_PREVIOUS_CLUSTER_KEY_FILE",
        value_name = "FILE",
        help_heading = "Site"
    )]
    pub(super) previous_cluster_key_file: Option<PathBuf>,

    /// A node to join, or a DNS name for many. Repeatable, and retried for ever
    #[arg(
        long,
        env = "CLOUDLET_JOIN",
        value_name = "HOST:PORT",
        value_delimiter = ',',
        help_heading = "Site"
    )]
    pub(super) join: Vec<Address>,

    /// gRPC between nodes, always over mutual TLS [default: 127.0.0.1:7072]
    #[arg(long, env = "CLOUDLET_PEER_LISTEN", value_name = "ADDR", help_heading = "Site")]
    pub(super) peer_listen: Option<Address>,

    /// The address that peers dial [default: from --peer-listen]
    #[arg(long, env = "CLOUDLET_ADVERTISE", value_name = "ADDR", help_heading = "Site")]
    pub(super) advertise: Option<Address>,

    /// How to find a peer's copy: digest or query [default: digest]
    #[arg(long, env = "CLOUDLET_DISCOVERY", value_name = "MODE", help_heading = "Site")]
    pub(super) discovery: Option<DiscoveryMode>,

    /// How soon a peer must acknowledge a request, or be passed over [default: 250ms]
    #[arg(long, env = "CLOUDLET_PEER_TIMEOUT", value_name = "TIME", help_heading = "Site")]
    pub(super) peer_timeout: Option<Period>,

    /// Where objects are stored [default: cloudlet, in the user's cache folder]
    #[arg(long, env = "CLOUDLET_DATA_DIR", value_name = "DIR", help_heading = "Store")]
    pub(super) data_dir: Option<PathBuf>,

    /// The budget of the RAM tier [default: 256MiB]
    #[arg(long, env = "CLOUDLET_MEMORY", value_name = "SIZE", help_heading = "Store")]
    pub(super) memory: Option<ByteSize>,

    /// The budget of the disk tier; 0 keeps objects in RAM alone [default: 10GiB]
    #[arg(long, env = "CLOUDLET_DISK", value_name = "SIZE", help_heading = "Store")]
    pub(super) disk: Option<ByteSize>,

    /// What the node keeps: benefit, split, lru or lfu [default: benefit]
    #[arg(long, env = "CLOUDLET_POLICY", help_heading = "Store")]
    pub(super) policy: Option<PolicyKind>,

    /// What the policy minimises: time, or bytes over the slow link [default: time]
    #[arg(long, env = "CLOUDLET_OBJECTIVE", help_heading = "Store")]
    pub(super) objective: Option<Objective>,

    /// The price of a peer hit, as a share of an origin fetch's [default: measured]
    #[arg(long, env = "CLOUDLET_REBATE_RATIO", value_name = "X", help_heading = "Store")]
    pub(super) rebate_ratio: Option<Share>,

    /// For `--policy split`: the share of the node that holds duplicates [default: found]
    #[arg(long, env = "CLOUDLET_LAMBDA", value_name = "L", help_heading = "Store")]
    pub(super) lambda: Option<Share>,

    /// How long an origin may stay silent, before or within a reply [default: 30s]
    #[arg(long, env = "CLOUDLET_ORIGIN_TIMEOUT", value_name = "TIME", help_heading = "Origins")]
    pub(super) origin_timeout: Option<Period>,

    /// PEM certificates to trust for HTTPS origins, beside the system's
    #[arg(long, env = "CLOUDLET_ORIGIN_CA_FILE", value_name = "FILE", help_heading = "Origins")]
    pub(super) origin_ca_file: Option<PathBuf>,

    /// A web folder written by `cloudlet vm export`, from which VM states are pulled
    #[arg(long, env = "CLOUDLET_VM_ORIGIN", value_name = "URL", help_heading = "Origins")]
    pub(super) vm_origin: Option<OriginUrl>,

    #[command(flatten)]
    pub(super) rules: RuleSettings,

    #[command(flatten)]
    pub(super) terms: TermSettings,

    /// The requests a minute for renewing objects before they are asked for [default: 600]
    #[arg(long, env = "CLOUDLET_REFRESH_REQUESTS", value_name = "N", help_heading = "Origins")]
    pub(super) refresh_requests: Option<u32>,

    /// The bytes a minute for the same [default: 16MiB]
    #[arg(long, env = "CLOUDLET_REFRESH_BYTES", value_name = "SIZE", help_heading = "Origins")]
    pub(super) refresh_bytes: Option<ByteSize>,

    /// Offer the batch endpoint to sites whose origin this node is. It names purged URLs
    #[arg(long, env = "CLOUDLET_PARENT", value_name = "BOOL", help_heading = "Site")]
    #[arg(num_args = 0..=1, default_missing_value = "true", value_parser = BoolishValueParser::new())]
    pub(super) parent: Option<bool>,

    /// The --child-url of a child site, whose copies this node may fetch instead of keeping them. Repeatable
    #[arg(
        long,
        env = "CLOUDLET_CHILD",
        value_name = "URL",
        value_delimiter = ',',
        help_heading = "Site"
    )]
    pub(super) child: Vec<OriginUrl>,

    /// Where the parent site that is this node's origin reaches this site's proxy
    #[arg(long, env = "CLOUDLET_CHILD_URL", value_name = "URL", help_heading = "Site")]
    pub(super) child_url: Option<OriginUrl>,
}

impl Settings {
    /// The files of secrets and certificates.
    pub(super) fn secret_files(&self) -> Vec<PathBuf> {
        let secrets =
            [&self.admin_token_file, &self.cluster_key_file, &self.previous_cluster_key_file];
        let certificates = [&self.tls_cert_file, &self.tls_key_file, &self.origin_ca_file];
        secrets.into_iter().chain(certificates).flatten().cloned().collect()
    }

    /// Takes from the config file whatever no flag or variable has set.
    pub(super) fn complete_from(&mut self, file: &mut Table) -> Result<(), ConfigError> {
        file.fill("origin", &mut self.origin)?;
        file.fill("name", &mut self.name)?;
        file.fill("listen", &mut self.listen)?;
        file.fill("grpc-listen", &mut self.grpc_listen)?;
        file.fill_path("tls-cert-file", &mut self.tls_cert_file)?;
        file.fill_path("tls-key-file", &mut self.tls_key_file)?;
        file.fill("mdns", &mut self.mdns)?;
        file.fill("admin-listen", &mut self.admin_listen)?;
        file.fill_path("admin-token-file", &mut self.admin_token_file)?;
        file.fill("threads", &mut self.threads)?;
        file.fill_path("cluster-key-file", &mut self.cluster_key_file)?;
        file.fill_path("previous-cluster-key-file", &mut self.previous_cluster_key_file)?;
        file.fill_path("access-log", &mut self.access_log)?;
        file.fill("shutdown-delay", &mut self.shutdown_delay)?;
        file.fill_list("join", &mut self.join)?;
        file.fill("peer-listen", &mut self.peer_listen)?;
        file.fill("advertise", &mut self.advertise)?;
        file.fill("discovery", &mut self.discovery)?;
        file.fill("peer-timeout", &mut self.peer_timeout)?;
        file.fill_path("data-dir", &mut self.data_dir)?;
        file.fill("memory", &mut self.memory)?;
        file.fill("disk", &mut self.disk)?;
        file.fill("policy", &mut self.policy)?;
        file.fill("objective", &mut self.objective)?;
        file.fill("rebate-ratio", &mut self.rebate_ratio)?;
        file.fill("lambda", &mut self.lambda)?;
        self.rules.complete_from(file)?;
        self.terms.complete_from(file)?;
        file.fill_list("child", &mut self.child)?;
        file.fill("child-url", &mut self.child_url)?;
        file.fill("refresh-requests", &mut self.refresh_requests)?;
        file.fill("refresh-bytes", &mut self.refresh_bytes)?;
        file.fill("parent", &mut self.parent)?;
        file.fill("origin-timeout", &mut self.origin_timeout)?;
        file.fill_path("origin-ca-file", &mut self.origin_ca_file)?;
        file.fill("vm-origin", &mut self.vm_origin)
    }
}

//! The node's own settings. Those that a route can have are in `routes/settings.rs`.

use std::path::PathBuf;

use cloudlet_core::{ByteSize, DiscoveryMode, NodeName, Objective, PolicyKind, Share};

use crate::{
    net::ProxySetting,
    routes::OriginUrl,
    settings::{Address, Hours, Limit, LinkRate, Period, Threads, settings},
};

settings! {
    pub(crate) struct NodeSettings {
        ["Options"]
        /// Where to fetch whatever matches no other route
        origin("URL"): Option<OriginUrl>,
        /// The node's stable identity [default: the host name]
        name("NAME"): Option<NodeName>,
        /// The HTTP/1.1 and HTTP/2 reverse proxy
        listen("ADDR"): Address = "127.0.0.1:7070",
        /// gRPC, for the SDK
        grpc_listen("ADDR"): Address = "127.0.0.1:7071",
        /// A PEM certificate chain, with which --listen and --grpc-listen speak only TLS
        tls_cert_file("FILE"): Option<PathBuf>,
        /// The certificate's PEM private key
        tls_key_file("FILE"): Option<PathBuf>,
        /// Advertise the gRPC address by multicast DNS, as _cloudlet._tcp
        mdns("BOOL"): bool,
        /// Health, status and metrics
        admin_listen("ADDR"): Address = "127.0.0.1:7073",
        /// The admin API's bearer token. Required to open the admin address off loopback
        admin_token_file("FILE"): Option<PathBuf>,
        /// Threads that serve requests [default: the available cores]
        threads("N"): Option<Threads>,
        /// Where to write a line for each request; - is standard output
        access_log("FILE"): Option<PathBuf>,
        /// How long a stopping node serves on with readiness off, for load balancers to notice
        shutdown_delay("TIME"): Limit = "0",
        /// How long a stopping node may take to give its pushed states, pins and objects to others
        drain_timeout("TIME"): Period = "60s",

        ["Site"]
        /// The site's secret, of 32 or more characters. Without it the node runs alone
        cluster_key_file("FILE"): Option<PathBuf>,
        /// A second secret that peers may have, while the key is being changed. The file may be missing or empty
        previous_cluster_key_file("FILE"): Option<PathBuf>,
        /// A node to join, or a DNS name for many. Repeatable, and retried for ever
        join("HOST:PORT"): Vec<Address>,
        /// gRPC between nodes, always over mutual TLS
        peer_listen("ADDR"): Address = "127.0.0.1:7072",
        /// The address that peers dial [default: from --peer-listen]
        advertise("ADDR"): Option<Address>,
        /// How to find a peer's copy: digest or query
        discovery("MODE"): DiscoveryMode = "digest",
        /// How soon a peer must acknowledge a request, or be passed over
        peer_timeout("TIME"): Period = "250ms",
        /// Offer differences and the batch endpoint, which names purged URLs, to sites whose origin this node is
        parent("BOOL"): bool,
        /// The --child-url of a child site, whose copies this node may fetch instead of keeping them. Repeatable
        child("URL"): Vec<OriginUrl>,
        /// Where the parent site that is this node's origin reaches this site's proxy
        child_url("URL"): Option<OriginUrl>,

        ["Store"]
        /// Where objects are stored [default: cloudlet, in the user's cache folder]
        data_dir("DIR"): Option<PathBuf>,
        /// The budget of the RAM tier
        memory("SIZE"): ByteSize = "256MiB",
        /// The budget for bodies on their way [default: 64MiB, or less if the cgroup's limit is near]
        transfer_memory("SIZE"): Option<ByteSize>,
        /// The budget of the disk tier; 0 keeps objects in RAM alone
        disk("SIZE"): ByteSize = "10GiB",
        /// What the node keeps: benefit, split, lru or lfu
        policy("POLICY"): PolicyKind = "benefit",
        /// What the policy minimises: time, or bytes over the slow link
        objective("OBJECTIVE"): Objective = "time",
        /// The price of a peer hit, as a share of an origin fetch's [default: measured]
        rebate_ratio("X"): Option<Share>,
        /// For `--policy split`: the share of the node that holds duplicates [default: found]
        lambda("L"): Option<Share>,

        ["Origins"]
        /// A server that has the same as --origin, and is asked when that fails
        backup_origin("URL"): Option<OriginUrl>,
        /// PEM certificates to trust for HTTPS origins, beside the system's
        origin_ca_file("FILE"): Option<PathBuf>,
        /// A web folder written by `cloudlet vm export`, from which VM states are pulled
        vm_origin("URL"): Option<OriginUrl>,
        /// The requests a minute for renewing objects before they are asked for
        refresh_requests("N"): u32 = "600",
        /// The bytes a minute for the same
        refresh_bytes("SIZE"): ByteSize = "16MiB",

        ["Link"]
        /// The most that the whole site takes from origins, such as 8Mbit. Give every node the same
        link_rate("RATE"): Option<LinkRate>,
        /// The hours of the node's day in which warming and prefetching run, such as 22:00-06:00 [default: all]
        background_hours("HOURS"): Option<Hours>,
        /// An HTTP proxy to reach origins through, or `env` for HTTPS_PROXY, HTTP_PROXY and NO_PROXY
        origin_proxy("URL"): Option<ProxySetting>,
        /// A host, domain or block of addresses that is reached without the proxy. Repeatable
        no_proxy("HOST"): Vec<String>,
    }
}

impl NodeSettings {
    /// The files of secrets and certificates.
    pub(super) fn secret_files(&self) -> Vec<PathBuf> {
        let secrets =
            [&self.admin_token_file, &self.cluster_key_file, &self.previous_cluster_key_file];
        let certificates = [&self.tls_cert_file, &self.tls_key_file, &self.origin_ca_file];
        secrets.into_iter().chain(certificates).flatten().cloned().collect()
    }
}

//! Generates the Rust code for the .proto files. protox stands in for a system `protoc`.

use std::{env, error::Error, fs, path::PathBuf};

use prost::Message;

const CACHE: &str = "cloudlet/v1/cache.proto";
const LINK: &str = "cloudlet/v1/link.proto";
const MEMBERS: &str = "cloudlet/v1/members.proto";
const ROUTES: &str = "cloudlet/v1/routes.proto";
const SITE: &str = "cloudlet/v1/site.proto";
const STATE: &str = "cloudlet/v1/state.proto";
const STATE_ACCESS: &str = "cloudlet/v1/state_access.proto";
const PEER: &str = "cloudlet/peer/v1/peer.proto";
const ROSTER: &str = "cloudlet/peer/v1/roster.proto";
const UPLINK: &str = "cloudlet/peer/v1/uplink.proto";

/// The messages that the admin API and the commands also give as JSON.
const AS_JSON: [&str; 22] = [
    "LedgerResponse",
    "Account",
    "Figures",
    "StatusResponse",
    "Member",
    "NodeReport",
    "Traffic",
    "HotObject",
    "GetHealthResponse",
    "MissingMember",
    "ShortState",
    "Link",
    "Download",
    "Savings",
    "Unshared",
    "ExplainResponse",
    "Finding",
    "StoredCopy",
    "ListStatesResponse",
    "State",
    "StateFile",
    "OpenProgress",
];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=cloudlet");

    let descriptors = PathBuf::from(env::var("OUT_DIR")?).join("public.bin");
    fs::write(
        descriptors,
        protox::compile([CACHE, LINK, MEMBERS, ROUTES, SITE, STATE, STATE_ACCESS], ["."])?
            .encode_to_vec(),
    )?;

    let serde = r#"#[cfg_attr(feature = "serde", derive(serde::Serialize))]"#;
    let config = tonic_prost_build::configure().bytes(".");
    let config = AS_JSON
        .iter()
        .fold(config, |config, name| config.type_attribute(format!(".cloudlet.v1.{name}"), serde));
    let both_ways =
        r#"#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]"#;
    config
        .type_attribute(".cloudlet.v1.Receipt", both_ways)
        .type_attribute(".cloudlet.v1.LedgerRequest", both_ways)
        .type_attribute(
            ".cloudlet.v1.LedgerRequest",
            r#"#[cfg_attr(feature = "serde", serde(default))]"#,
        )
        .field_attribute(
            ".cloudlet.v1.StateFile.blake3",
            r#"#[cfg_attr(feature = "serde", serde(skip))]"#,
        )
        .compile_fds(protox::compile(
            [CACHE, LINK, MEMBERS, ROUTES, SITE, STATE, STATE_ACCESS, PEER, ROSTER, UPLINK],
            ["."],
        )?)?;
    Ok(())
}

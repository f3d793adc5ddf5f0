//! Generates the Rust code for the .proto files. protox stands in for a system `protoc`.

use std::{env, error::Error, fs, path::PathBuf};

use prost::Message;

const CACHE: &str = "cloudlet/v1/cache.proto";
const SITE: &str = "cloudlet/v1/site.proto";
const STATE: &str = "cloudlet/v1/state.proto";
const PEER: &str = "cloudlet/peer/v1/peer.proto";

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=cloudlet");

    let descriptors = PathBuf::from(env::var("OUT_DIR")?).join("public.bin");
    fs::write(descriptors, protox::compile([CACHE, SITE, STATE], ["."])?.encode_to_vec())?;

    tonic_prost_build::configure()
        .bytes(".")
        .compile_fds(protox::compile([CACHE, SITE, STATE, PEER], ["."])?)?;
    Ok(())
}

//! Generates the service.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=bare.proto");
    let server = tonic_prost_build::configure().bytes(".").build_client(false);
    Ok(server.compile_fds(protox::compile(["bare.proto"], ["."])?)?)
}

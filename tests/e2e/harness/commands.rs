//! Runs the binary's commands.

use std::path::Path;

use serde_json::Value;
use tokio::process::Command;

use super::{BINARY, Node, Site};

/// Runs a command line, in which leading `CLOUDLET_` words are variables. Returns the exit status,
/// standard output and standard error.
pub(crate) async fn run(dir: &Path, line: &str) -> (i32, String, String) {
    let (variables, args): (Vec<_>, Vec<_>) =
        line.split(' ').partition(|word| word.starts_with("CLOUDLET_"));
    let variables = variables.iter().filter_map(|variable| variable.split_once('='));
    let output = Command::new(BINARY)
        .current_dir(dir)
        .envs(variables)
        .args(args)
        .kill_on_drop(true)
        .output()
        .await
        .unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (output.status.code().unwrap(), text(output.stdout), text(output.stderr))
}

impl Node {
    /// Runs a command line against this node.
    pub(crate) async fn command(&self, site: &Site, line: &str) -> (i32, String, String) {
        run(site.dir(), &format!("{line} --cloudlet {}", self.process.addresses().grpc)).await
    }
}

/// Runs a command line that prints JSON. Returns the exit status and the JSON.
pub(crate) async fn report(dir: &Path, line: &str) -> (i32, Value) {
    let (status, stdout, stderr) = run(dir, line).await;
    (status, serde_json::from_str(&stdout).expect(&stderr))
}

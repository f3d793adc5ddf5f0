//! Starts real node processes on this machine.

use std::{
    ffi::OsStr,
    fs::{self, File},
    path::Path,
    process::{ExitStatus, Stdio},
    time::Duration,
};

use cloudlet_daemon::{Addresses, generate_secret};
use http_body_util::BodyExt;
use tempfile::TempDir;
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::{Child, ChildStdin, Command},
    time::{sleep, timeout},
};

use crate::{Error, Target, client::http_client};

const START_TIMEOUT: Duration = Duration::from_secs(30);

/// One of a node's two ways in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Door {
    /// The reverse proxy.
    Http,
    /// The cache API.
    Grpc,
}

/// A `cloudlet serve` process. It ends when this is dropped, or this process ends in any way.
#[derive(Debug)]
pub struct NodeProcess {
    child: Child,
    addresses: Addresses,
    _lifeline: Option<ChildStdin>,
}

impl NodeProcess {
    /// Runs `program serve` on free loopback ports, with its data and its log in `dir`. A flag
    /// in `flags` overrides any of that.
    pub async fn start(
        program: &Path,
        dir: &Path,
        name: &str,
        flags: &[impl AsRef<OsStr>],
    ) -> Result<Self, Error> {
        let failed =
            |cause: &dyn ToString| Error::new(format!("cannot start {name}"), cause.to_string());
        let log = dir.join(format!("{name}.log"));
        let mut command = Command::new(program);
        for (variable, _) in std::env::vars_os()
            .filter(|(name, _)| name.as_encoded_bytes().starts_with(b"CLOUDLET_"))
        {
            command.env_remove(variable);
        }
        for address in ["LISTEN", "GRPC_LISTEN", "PEER_LISTEN", "ADMIN_LISTEN"] {
            command.env(format!("CLOUDLET_{address}"), "127.0.0.1:0");
        }
        command.env("CLOUDLET_NAME", name).env("CLOUDLET_DATA_DIR", dir.join(name));
        command.args(["serve", "--json", "--exit-with-stdin"]).args(flags).kill_on_drop(true);
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(File::create(&log).map_err(|e| failed(&e))?);
        let mut child = command.spawn().map_err(|error| failed(&error))?;

        let mut line = String::new();
        if let Some(stdout) = child.stdout.take() {
            _ = timeout(START_TIMEOUT, BufReader::new(stdout).read_line(&mut line)).await;
        }
        let addresses = serde_json::from_str(&line).map_err(|_| {
            failed(
                &fs::read_to_string(&log)
                    .unwrap_or_default()
                    .lines()
                    .last()
                    .unwrap_or("it said nothing"),
            )
        })?;
        Ok(Self { _lifeline: child.stdin.take(), child, addresses })
    }

    /// Where the node listens.
    pub fn addresses(&self) -> Addresses {
        self.addresses
    }

    /// The process id, until the process has been waited for.
    pub fn id(&self) -> Option<u32> {
        self.child.id()
    }

    /// Waits for the process to end.
    pub async fn wait(&mut self) -> std::io::Result<ExitStatus> {
        self.child.wait().await
    }

    /// The names of the members that the node takes to be alive, itself included.
    pub async fn members(&self) -> Option<Vec<String>> {
        let url = format!("http://{}/api/v1/status", self.addresses.admin).parse().ok()?;
        let body = http_client().get(url).await.ok()?.collect().await.ok()?.to_bytes();
        let status: serde_json::Value = serde_json::from_slice(&body).ok()?;
        let alive =
            status["members"].as_array()?.iter().filter(|member| member["state"] == "alive");
        alive.map(|member| member["name"].as_str().map(String::from)).collect()
    }
}

/// Node processes with a temporary folder, all gone when this is dropped.
#[derive(Debug)]
pub struct LocalSite {
    nodes: Vec<NodeProcess>,
    _dir: TempDir,
}

impl LocalSite {
    /// Starts `count` nodes with `flags`, and waits until they have formed a site.
    pub async fn cooperative(
        program: &Path,
        count: usize,
        flags: &[String],
    ) -> Result<Self, Error> {
        let site = Self::start(program, count, flags, true).await?;
        let formed = async {
            for node in &site.nodes {
                while node.members().await.is_none_or(|members| members.len() < count) {
                    sleep(Duration::from_millis(20)).await;
                }
            }
        };
        timeout(START_TIMEOUT, formed)
            .await
            .map_err(|_| Error::new("local site", "the nodes did not find each other"))?;
        Ok(site)
    }

    /// Starts `count` nodes that know nothing of each other.
    pub(crate) async fn separate(
        program: &Path,
        count: usize,
        flags: &[String],
    ) -> Result<Self, Error> {
        Self::start(program, count, flags, false).await
    }

    async fn start(
        program: &Path,
        count: usize,
        flags: &[String],
        joined: bool,
    ) -> Result<Self, Error> {
        let failed = |cause| Error::new("cannot make a temporary folder", cause);
        let dir = tempfile::Builder::new().prefix("cloudlet-").tempdir().map_err(failed)?;
        let mut flags = flags.to_vec();
        if joined {
            let key = dir.path().join("cluster.key");
            fs::write(&key, generate_secret()).map_err(failed)?;
            flags.push(format!("--cluster-key-file={}", key.display()));
        }
        let mut nodes = Vec::new();
        for number in 1..=count {
            let node =
                NodeProcess::start(program, dir.path(), &format!("node-{number}"), &flags).await?;
            flags.extend(node.addresses.peer.map(|peer| format!("--join={peer}")));
            nodes.push(node);
        }
        Ok(Self { nodes, _dir: dir })
    }

    /// The nodes, in the order of their names.
    pub fn nodes(&self) -> &[NodeProcess] {
        &self.nodes
    }

    /// That door of every node.
    pub fn targets(&self, door: Door) -> Vec<Target> {
        let target = |node: &NodeProcess| match door {
            Door::Http => Target::Http(node.addresses.http.to_string()),
            Door::Grpc => Target::Grpc(node.addresses.grpc.to_string()),
        };
        self.nodes.iter().map(target).collect()
    }
}

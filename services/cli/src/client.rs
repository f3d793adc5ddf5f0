//! The flags with which commands set up the SDK.

use std::path::PathBuf;

use anyhow::Result;
use cloudlet_daemon::read_text;
use cloudlet_sdk::{Client, ClientBuilder, Error};

use crate::output::Usage;

/// Which nodes to trust.
#[derive(clap::Args)]
pub(crate) struct Trust {
    /// Speak TLS, to nodes whose certificate chains to a CA in this PEM file
    #[arg(long, env = "CLOUDLET_CA_FILE", value_name = "FILE")]
    ca_file: Option<PathBuf>,

    /// A DNS name that the nodes' certificates must also be valid for
    #[arg(long, value_name = "NAME", requires = "ca_file")]
    cloudlet_name: Option<String>,
}

/// Where an app would look for nodes.
#[derive(clap::Args)]
pub(crate) struct Cloudlets {
    /// A node's gRPC address. Repeatable [default: 127.0.0.1:7071, unless --mdns is given]
    #[arg(long, value_name = "ADDR", value_delimiter = ',')]
    cloudlet: Vec<String>,

    /// Look for nodes by multicast DNS
    #[arg(long, requires = "ca_file")]
    pub(crate) mdns: bool,

    #[command(flatten)]
    trust: Trust,
}

impl Trust {
    /// An operator who names both a node and a token means the one to get the other.
    pub(crate) fn operators_client<'a>(
        &self,
        nodes: impl IntoIterator<Item = &'a String>,
    ) -> Result<Client> {
        let client = nodes.into_iter().fold(Client::builder(), ClientBuilder::cloudlet);
        self.build(client.members(false).allow_plaintext(true))
    }

    fn build(&self, client: ClientBuilder) -> Result<Client> {
        let ca = self.ca_file.as_deref().map(read_text).transpose().map_err(Usage::of)?;
        let client = ca.into_iter().fold(client, ClientBuilder::trust);
        let client = self.cloudlet_name.iter().fold(client, ClientBuilder::cloudlet_name);
        client.build().map_err(|error| match (&error, &self.ca_file) {
            (Error::InvalidCertificate(_), Some(file)) => {
                Usage::of(format!("{}: {error}", file.display()))
            }
            _ => Usage::of(error),
        })
    }
}

impl Cloudlets {
    pub(crate) fn client(
        &self,
        adjust: impl FnOnce(ClientBuilder) -> ClientBuilder,
    ) -> Result<Client> {
        let client = self.cloudlet.iter().fold(Client::builder(), ClientBuilder::cloudlet);
        self.trust.build(adjust(match self.mdns {
            true => client.mdns(),
            false if self.cloudlet.is_empty() => client.cloudlet("127.0.0.1:7071"),
            false => client,
        }))
    }
}

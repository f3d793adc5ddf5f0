//! The connection over which an operator's commands reach a site.

use std::{fmt::Display, path::PathBuf};

use anyhow::{Context, Result, anyhow};
use cloudlet_daemon::read_text;
use cloudlet_proto::v1::{
    GetHealthRequest, GetHealthResponse, GetLinkRequest, Link, ListOpenStatesRequest, OpenProgress,
    link_service_client::LinkServiceClient, member_service_client::MemberServiceClient,
    site_service_client::SiteServiceClient, state_access_service_client::StateAccessServiceClient,
};
use tonic::{Code, Request, Status, metadata::AsciiMetadataValue, transport::Channel};

use crate::{client::Trust, output::Usage};

#[derive(clap::Args)]
pub(crate) struct Connection {
    /// Any node's gRPC address
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7071")]
    pub(crate) cloudlet: String,

    /// The node's admin token, needed if its gRPC address is not a loopback one
    #[arg(long, env = "CLOUDLET_ADMIN_TOKEN_FILE", value_name = "FILE")]
    admin_token_file: Option<PathBuf>,

    #[command(flatten)]
    trust: Trust,
}

pub(crate) struct Site {
    channel: Channel,
    token: Option<AsciiMetadataValue>,
}

impl Connection {
    pub(crate) async fn open(&self) -> Result<Site> {
        let bearer = |path: &PathBuf| {
            let token = format!("Bearer {}", read_text(path)?.trim());
            let bad = || format!("{}: the token is not plain text on one line", path.display());
            token.parse().with_context(bad)
        };
        let token = self.admin_token_file.as_ref().map(bearer).transpose()?;
        let channel = self.trust.operators_client([&self.cloudlet])?.states().channel().await?;
        Ok(Site { channel, token })
    }
}

/// The error for a call that a node has refused, with `why` as its message.
pub(crate) fn refusal(status: &Status, why: impl Display) -> anyhow::Error {
    if status.code() == Code::InvalidArgument { Usage::of(why) } else { anyhow!("{why}") }
}

impl Site {
    pub(crate) fn client(&self) -> SiteServiceClient<Channel> {
        SiteServiceClient::new(self.channel.clone()).max_decoding_message_size(64 << 20)
    }

    pub(crate) fn members(&self) -> MemberServiceClient<Channel> {
        MemberServiceClient::new(self.channel.clone()).max_decoding_message_size(64 << 20)
    }

    /// Empty if the node does not tell, as one of an older release does not.
    pub(crate) async fn health(&self) -> GetHealthResponse {
        let answer = self.members().get_health(self.call(GetHealthRequest {})).await;
        answer.map(tonic::Response::into_inner).unwrap_or_default()
    }

    /// `None` if the node does not tell, as one of an older release does not.
    pub(crate) async fn link(&self) -> Option<Link> {
        let mut client = LinkServiceClient::new(self.channel.clone());
        client.get_link(self.call(GetLinkRequest {})).await.ok()?.into_inner().link
    }

    /// Empty if the node does not tell, as one of an older release does not.
    pub(crate) async fn open_states(&self) -> Vec<OpenProgress> {
        let mut client = StateAccessServiceClient::new(self.channel.clone());
        let answer = client.list_open_states(self.call(ListOpenStatesRequest {})).await;
        answer.map(|answer| answer.into_inner().states).unwrap_or_default()
    }

    /// `message`, with the token.
    pub(crate) fn call<T>(&self, message: T) -> Request<T> {
        let mut call = Request::new(message);
        if let Some(token) = &self.token {
            call.metadata_mut().insert("authorization", token.clone());
        }
        call
    }
}

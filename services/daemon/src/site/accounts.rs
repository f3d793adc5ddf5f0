//! Takes receipts to their providers, and gathers the ledgers of the whole site.

use std::{collections::HashMap, sync::Arc, time::Duration};

use cloudlet_core::Cache;
use cloudlet_proto::{
    peer::v1::{AccountsRequest, AccountsResponse, GiveReceiptsRequest, accounts_request::Wanted},
    v1::{
        Figures, LedgerRequest, LedgerResponse, ListReceiptsRequest, ListReceiptsResponse, Receipt,
    },
};
use futures_util::future::{join, join_all};
use tokio::time::{sleep, timeout};
use tonic::Status;

use super::Site;
use crate::ledger::{self, Ledger};

const FLUSH_EVERY: Duration = Duration::from_secs(1);

/// A peer may have to sync its disk before it answers.
const CALL_TIMEOUT: Duration = Duration::from_secs(5);

/// All the receipts that a node may hold.
const MAX_ANSWER: usize = 32 << 20;

pub(crate) struct Accounts {
    pub(crate) site: Arc<Site>,
    pub(crate) cache: Arc<Cache>,
    pub(crate) ledger: Arc<Ledger>,
}

impl Accounts {
    /// Writes the ledger and sends its receipts, every second.
    pub(crate) async fn run(self: Arc<Self>) {
        let mut result = self.ledger.resume().await;
        let mut reported = String::new();
        loop {
            let problem =
                result.err().map(|status| status.message().to_owned()).unwrap_or_default();
            if std::mem::replace(&mut reported, problem) != reported && !reported.is_empty() {
                tracing::warn!("the ledger is kept in memory until it can be written: {reported}");
            }
            sleep(FLUSH_EVERY).await;
            result = self.send_receipts().await;
        }
    }

    pub(crate) async fn send_receipts(&self) -> Result<(), Status> {
        let mut by_provider = HashMap::<_, Vec<Receipt>>::new();
        for receipt in self.ledger.flush().await? {
            by_provider.entry(receipt.provider.clone()).or_default().push(receipt);
        }
        let sends = by_provider.into_iter().map(|(provider, receipts)| async move {
            let mut peer = self.site.link(&provider.parse().ok()?)?.objects();
            timeout(
                CALL_TIMEOUT,
                peer.give_receipts(GiveReceiptsRequest { receipts: receipts.clone() }),
            )
            .await
            .ok()?
            .ok()?;
            self.ledger.acknowledge(&receipts);
            Some(())
        });
        join_all(sends).await;
        Ok(())
    }

    pub(crate) async fn site_ledger(
        &self,
        request: LedgerRequest,
    ) -> Result<LedgerResponse, Status> {
        ledger::days(&request)?;
        let (answers, unreachable) = self.gather(Wanted::Ledger(request.clone())).await?;
        let mut accounts: Vec<_> =
            answers.into_iter().flat_map(|(_, answer)| answer.accounts).collect();
        accounts.retain(|account| request.node.is_empty() || account.node == request.node);
        let mut total = Figures::default();
        accounts
            .iter()
            .flat_map(|account| &account.figures)
            .for_each(|more| ledger::figures::add(&mut total, more));
        Ok(LedgerResponse { accounts, total: Some(total), unreachable })
    }

    pub(crate) async fn site_receipts(&self) -> Result<ListReceiptsResponse, Status> {
        let (answers, unreachable) = self.gather(Wanted::Receipts(ListReceiptsRequest {})).await?;
        let keys =
            answers.iter().map(|(node, answer)| (node.clone(), answer.key.clone())).collect();
        let receipts = answers.into_iter().flat_map(|(_, answer)| answer.receipts).collect();
        Ok(ListReceiptsResponse { receipts, keys, unreachable })
    }

    /// This node's part of an answer. If nothing is `wanted`, it only sends its receipts.
    pub(super) async fn own(&self, wanted: Option<Wanted>) -> Result<AccountsResponse, Status> {
        let mut answer = AccountsResponse::default();
        match wanted {
            None => self.send_receipts().await?,
            Some(Wanted::Ledger(request)) => {
                answer.accounts = self.ledger.accounts(&request).await?
            }
            Some(Wanted::Receipts(_)) => {
                (answer.key, answer.receipts) = self.ledger.receipts().await?
            }
        }
        Ok(answer)
    }

    /// Returns each member's answer by name, and the members that gave none. A first round has all
    /// members send their receipts, so that the answers of the second agree with each other.
    async fn gather(
        &self,
        wanted: Wanted,
    ) -> Result<(Vec<(String, AccountsResponse)>, Vec<String>), Status> {
        let mut answers = Vec::new();
        for wanted in [None, Some(wanted)] {
            let asked = self.site.answering().map(|link| {
                let call = AccountsRequest { wanted: wanted.clone() };
                async move {
                    let mut peer = link.objects().max_decoding_message_size(MAX_ANSWER);
                    let answer = timeout(2 * CALL_TIMEOUT, peer.accounts(call)).await;
                    Some((link.member.name.to_string(), answer.ok()?.ok()?.into_inner()))
                }
            });
            let (own, others) = join(self.own(wanted.clone()), join_all(asked)).await;
            answers = others
                .into_iter()
                .flatten()
                .chain([(self.cache.member().name.to_string(), own?)])
                .collect();
        }
        answers.sort_by(|a, b| a.0.cmp(&b.0));
        let members = self.cache.roster().into_iter().map(|name| name.to_string());
        let mut silent: Vec<_> = members
            .chain(self.site.members(self.cache.member()).into_iter().map(|member| member.name))
            .collect();
        silent.retain(|member| answers.iter().all(|(node, _)| node != member));
        silent.sort();
        silent.dedup();
        Ok((answers, silent))
    }
}

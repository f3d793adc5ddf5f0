//! What downloads have cost, and the receipts for what peers have delivered.
//!
//! Fetches only add to sums in memory. Each second those are entered in the [`file`], and the new
//! receipts are sent until their providers have them on disk too. Receipts carry running totals, so
//! one that is lost or comes twice does no harm. A node without prices has no such file.

pub(crate) mod figures;
mod file;
mod receipt;
mod settle;

use std::{collections::HashMap, ops::RangeInclusive, path::PathBuf, sync::Arc};

use cloudlet_core::{Clock, Delivery, Price, machine::spawn_blocking};
use cloudlet_proto::v1::{Account, Figures, LedgerRequest, Receipt};
use parking_lot::Mutex;
use tonic::Status;

use self::file::LedgerFile;
pub use self::settle::{Settlement, settle};
use crate::{net::BoxError, wire};

/// By route, and the peer that delivered, if one did.
type Pending = HashMap<(String, Option<String>), Figures>;

struct Batch {
    id: [u8; 16],
    pending: Pending,
}

pub(crate) struct Ledger {
    me: String,
    path: PathBuf,
    /// Opened on first use, and again after a failure, since redb then refuses all work.
    file: Mutex<Option<LedgerFile>>,
    pending: Mutex<Pending>,
    /// To be tried again as it is.
    failed: Mutex<Option<Batch>>,
    /// The receipts that their providers have not acknowledged, by provider and route.
    unsent: Mutex<HashMap<(String, String), Receipt>>,
}

impl Ledger {
    pub(crate) fn new(me: &str, path: PathBuf) -> Self {
        Self {
            me: me.into(),
            path,
            file: Mutex::default(),
            pending: Mutex::default(),
            failed: Mutex::default(),
            unsent: Mutex::default(),
        }
    }

    pub(crate) fn count_download(
        &self,
        route: &str,
        price: Price,
        downloads: u64,
        download_bytes: u64,
    ) {
        let download_cost = price.of(downloads, download_bytes);
        self.count(
            (route.into(), None),
            &Figures { downloads, download_bytes, download_cost, ..Figures::default() },
        );
    }

    pub(crate) fn count_delivery(&self, route: String, delivery: &Delivery) {
        let Delivery { tariff, objects: taken, bytes: taken_bytes, is_relayed, .. } = *delivery;
        let [worth, taken_rebates] =
            [tariff.download(), tariff.rebate()].map(|price| price.of(taken, taken_bytes));
        let figures = match is_relayed {
            true => Figures { relayed_by_peers: worth, ..Figures::default() },
            false => Figures {
                taken,
                taken_bytes,
                taken_rebates,
                taken_worth: worth,
                ..Figures::default()
            },
        };
        self.count((route, Some(delivery.from.to_string())), &figures);
    }

    fn count(&self, account: (String, Option<String>), more: &Figures) {
        figures::add(self.pending.lock().entry(account).or_default(), more);
    }

    /// Opens the file if an earlier run has left one, so that its receipts are sent again.
    pub(crate) async fn resume(self: &Arc<Self>) -> Result<(), Status> {
        self.read(|_| Ok(())).await
    }

    /// Puts what has been counted on disk. Returns the receipts that are still to be sent.
    pub(crate) async fn flush(self: &Arc<Self>) -> Result<Vec<Receipt>, Status> {
        // A file that is locked may be in the middle of an entry, which is then waited for.
        if !self.pending.lock().is_empty() || self.file.is_locked() || self.failed.lock().is_some()
        {
            self.with_file(|this, file| {
                let failed = this.failed.lock().take();
                failed.map_or(Ok(()), |batch| this.enter(file, batch))?;
                let pending = std::mem::take(&mut *this.pending.lock());
                this.enter(file, Batch { id: rand::random(), pending })
            })
            .await?;
        }
        Ok(self.unsent.lock().values().cloned().collect())
    }

    pub(crate) fn acknowledge(&self, receipts: &[Receipt]) {
        self.unsent.lock().retain(|_, unsent| !receipts.contains(unsent));
    }

    /// Returns once `receipts` are on disk.
    pub(crate) async fn accept(self: &Arc<Self>, receipts: Vec<Receipt>) -> Result<(), Status> {
        let is_ours =
            |r: &Receipt| r.provider == self.me && r.receiver != self.me && receipt::is_intact(r);
        if !receipts.iter().all(is_ours) {
            return Err(wire::invalid(
                "a receipt is for another node, or does not match its signature",
            ));
        }
        self.with_file(move |_, file| file.accept(&receipts)).await
    }

    pub(crate) async fn accounts(
        self: &Arc<Self>,
        request: &LedgerRequest,
    ) -> Result<Vec<Account>, Status> {
        let days = days(request)?;
        let sums = self.read(|file| file.sums(days)).await?.into_iter();
        let wanted = sums.filter(|(route, _)| request.route.is_empty() || *route == request.route);
        Ok(wanted
            .map(|(route, sum)| Account {
                node: self.me.clone(),
                route,
                figures: Some(figures::complete(sum)),
            })
            .collect())
    }

    /// The node's public key, and the receipts that it holds.
    pub(crate) async fn receipts(self: &Arc<Self>) -> Result<(String, Vec<Receipt>), Status> {
        self.with_file(|_, file| Ok((file.public_key(), file.held()?))).await
    }

    fn enter(&self, file: &LedgerFile, batch: Batch) -> Result<(), BoxError> {
        if !batch.pending.is_empty() {
            let signed = file.enter(&self.me, &batch, now());
            self.queue(signed.inspect_err(|_| *self.failed.lock() = Some(batch))?);
        }
        Ok(())
    }

    fn queue(&self, receipts: Vec<Receipt>) {
        self.unsent
            .lock()
            .extend(receipts.into_iter().map(|r| ((r.provider.clone(), r.route.clone()), r)));
    }

    async fn read<T: Default + Send + 'static>(
        self: &Arc<Self>,
        read: impl FnOnce(&LedgerFile) -> Result<T, BoxError> + Send + 'static,
    ) -> Result<T, Status> {
        if self.path.exists() {
            self.with_file(|_, file| read(file)).await
        } else {
            Ok(T::default())
        }
    }

    async fn with_file<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self, &LedgerFile) -> Result<T, BoxError> + Send + 'static,
    ) -> Result<T, Status> {
        let this = self.clone();
        let run = move || {
            let mut open = this.file.lock();
            let file = match open.take() {
                Some(file) => file,
                None => {
                    let file = LedgerFile::open(&this.path)?;
                    this.queue(file.issued()?);
                    file
                }
            };
            work(&this, &file).inspect(|_| *open = Some(file))
        };
        let result = spawn_blocking(run).await.map_err(BoxError::from).flatten();
        result.map_err(|error| Status::unavailable(format!("{}: {error}", self.path.display())))
    }
}

/// The days that `request` covers, counted from the Unix epoch.
pub(crate) fn days(
    LedgerRequest { from, to, .. }: &LedgerRequest,
) -> Result<RangeInclusive<u64>, Status> {
    let day = |date: &str, open_end| {
        let time = humantime::parse_rfc3339(&format!("{date}T00:00:00Z")).ok();
        let day = time
            .and_then(|time| time.duration_since(std::time::UNIX_EPOCH).ok())
            .map(|time| day_of(time.as_secs()));
        day.or(date.is_empty().then_some(open_end))
            .ok_or_else(|| wire::invalid(format!("{date:.40} is not a date such as 2026-12-31")))
    };
    Some(day(from, 0)?..=day(to, u64::MAX)?)
        .filter(|days| !days.is_empty())
        .ok_or_else(|| wire::invalid("the period ends before it begins"))
}

fn day_of(seconds: u64) -> u64 {
    seconds / (24 * 60 * 60)
}

fn now() -> u64 {
    Clock::start().now().as_millis() / 1000
}

//! The durable list of stored objects, in redb. Changes are committed in batches, off the read path.

use std::{
    collections::HashMap,
    fs, io,
    ops::Bound,
    panic::{AssertUnwindSafe, catch_unwind},
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};
use tokio::{sync::Notify, time::sleep};

use super::CatalogRecord;
use crate::{
    files::{seal, unseal},
    machine::CATALOG_THREAD,
    types::{KeyHash, Slot},
};

/// (key hash, variant id) to sealed record.
const OBJECTS: TableDefinition<(u64, u64), &[u8]> = TableDefinition::new("objects");

/// The kernel's cache is behind it.
const CACHE_BYTES: usize = 2 << 20;

/// The pause after a commit, in which the next batch gathers; and after a failed one.
const PAUSE: Duration = Duration::from_millis(25);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(2);

/// If this many changes wait for a failing disk, they are dropped, and the catalog with them.
const MAX_BACKLOG: usize = 100_000;

pub(in crate::store) struct Catalog {
    shared: Arc<Shared>,
    changed: Notify,
}

struct Shared {
    path: PathBuf,
    /// redb refuses all work after an I/O error, so a failed database is closed and opened anew.
    database: Mutex<Option<Arc<Database>>>,
    backlog: Mutex<Backlog>,
    /// Keeps batches in order.
    committing: Mutex<()>,
    failing: AtomicBool,
}

#[derive(Default)]
struct Backlog {
    clear_first: bool,
    changes: HashMap<Slot, Option<CatalogRecord>>,
}

impl Catalog {
    /// Opens the catalog. A damaged one is replaced by an empty one: all it lists is cache.
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        let database = match unpanicked(|| open(path)) {
            Ok(database) => database,
            Err(redb::Error::Io(error)) if error.raw_os_error().is_some() => return Err(error),
            Err(_) => {
                tracing::warn!(path = %path.display(), "the catalog is damaged; starting empty");
                fs::remove_file(path)?;
                open(path).map_err(|error| match error {
                    redb::Error::Io(error) => error,
                    other => io::Error::other(other),
                })?
            }
        };
        let shared = Shared {
            path: path.into(),
            database: Mutex::new(Some(database)),
            backlog: Mutex::default(),
            committing: Mutex::default(),
            failing: false.into(),
        };
        Ok(Self { shared: Arc::new(shared), changed: Notify::new() })
    }

    /// Queues a record, or its deletion.
    pub(in crate::store) fn set(&self, slot: Slot, record: Option<CatalogRecord>) {
        self.shared.backlog.lock().changes.insert(slot, record);
        self.changed.notify_one();
    }

    /// Up to `limit` committed records, in order; `None` for a damaged one. Blocks.
    pub(in crate::store) fn read(
        &self,
        from: Bound<Slot>,
        to: Bound<Slot>,
        limit: usize,
    ) -> Vec<(Slot, Option<CatalogRecord>)> {
        let read = || -> Result<_, redb::Error> {
            let table = self.shared.database()?.begin_read()?.open_table(OBJECTS)?;
            let rows = table.range((from.map(row_key), to.map(row_key)))?.take(limit).map(|row| {
                let (key, sealed) = row?;
                let (key, variant) = key.value();
                Ok((Slot { key: KeyHash(key), variant }, unseal(sealed.value())))
            });
            rows.collect()
        };
        unpanicked(read).unwrap_or_else(|error| {
            tracing::warn!(%error, "cannot read the catalog; dropping what it lists");
            self.shared.backlog.lock().clear_first = true;
            self.changed.notify_one();
            Vec::new()
        })
    }

    /// Whether the last commit failed.
    pub(in crate::store) fn is_failing(&self) -> bool {
        self.shared.failing.load(Relaxed)
    }

    /// How many changes are not durable yet. A commit under way counts as one.
    pub(in crate::store) fn backlog(&self) -> usize {
        let queued = self.shared.backlog.lock().changes.len();
        queued + usize::from(self.shared.committing.is_locked())
    }

    pub(in crate::store) async fn run(&self) {
        loop {
            self.changed.notified().await;
            while !self.flush().await {
                sleep(PAUSE_AFTER_FAILURE).await;
            }
            sleep(PAUSE).await;
        }
    }

    /// Commits what is queued. False if the disk failed, in which case it stays queued.
    pub(in crate::store) async fn flush(&self) -> bool {
        let shared = self.shared.clone();
        CATALOG_THREAD.spawn(move || shared.flush()).await.unwrap_or(false)
    }
}

impl Shared {
    fn database(&self) -> Result<Arc<Database>, redb::Error> {
        let mut database = self.database.lock();
        match &*database {
            Some(database) => Ok(database.clone()),
            None => Ok(database.insert(open(&self.path)?).clone()),
        }
    }

    fn close(&self) {
        let database = self.database.lock().take();
        _ = catch_unwind(AssertUnwindSafe(|| drop(database)));
    }

    fn flush(&self) -> bool {
        let _turn = self.committing.lock();
        let mut batch = std::mem::take(&mut *self.backlog.lock());
        if batch.changes.is_empty() && !batch.clear_first {
            return true;
        }
        let result = unpanicked(|| self.commit(&batch));
        let was_failing = self.failing.swap(result.is_err(), Relaxed);
        if let Err(error) = &result {
            if !was_failing {
                tracing::warn!(%error, "cannot write the catalog; new objects may not survive a restart");
            }
            self.close();
            batch.clear_first |= is_damage(error);
            let mut backlog = self.backlog.lock();
            batch.changes.extend(backlog.changes.drain());
            batch.clear_first |= backlog.clear_first;
            let overflowed = Backlog { clear_first: true, changes: HashMap::new() };
            *backlog = if batch.changes.len() > MAX_BACKLOG { overflowed } else { batch };
        }
        result.is_ok()
    }

    fn commit(&self, batch: &Backlog) -> Result<(), redb::Error> {
        if batch.clear_first {
            self.close();
            _ = fs::remove_file(&self.path);
        }
        let mut transaction = self.database()?.begin_write()?;
        transaction.set_quick_repair(true);
        let mut table = transaction.open_table(OBJECTS)?;
        for (&slot, record) in &batch.changes {
            match record {
                Some(record) => table.insert(row_key(slot), seal(record).as_slice())?,
                None => table.remove(row_key(slot))?,
            };
        }
        drop(table);
        Ok(transaction.commit()?)
    }
}

fn open(path: &Path) -> Result<Arc<Database>, redb::Error> {
    let database = Database::builder().set_cache_size(CACHE_BYTES).create(path)?;
    let mut transaction = database.begin_write()?;
    transaction.set_quick_repair(true);
    transaction.open_table(OBJECTS)?;
    transaction.commit()?;
    Ok(Arc::new(database))
}

/// redb trusts the pages that it reads, and may panic on one that is damaged.
fn unpanicked<T>(work: impl FnOnce() -> Result<T, redb::Error>) -> Result<T, redb::Error> {
    let damaged = |_| Err(redb::Error::Corrupted("a page makes no sense".into()));
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(damaged)
}

fn is_damage(error: &redb::Error) -> bool {
    match error {
        redb::Error::Io(error) => error.raw_os_error().is_none(),
        redb::Error::PreviousIo | redb::Error::DatabaseAlreadyOpen => false,
        _ => true,
    }
}

fn row_key(slot: Slot) -> (u64, u64) {
    (slot.key.0, slot.variant)
}

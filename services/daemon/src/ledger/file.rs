//! The ledger on disk. Every call blocks, and each change is one durable transaction.

use std::{
    collections::BTreeMap, fs::File, ops::RangeInclusive, os::unix::fs::OpenOptionsExt, path::Path,
};

use aws_lc_rs::signature::Ed25519KeyPair;
use cloudlet_proto::v1::{Figures, Receipt};
use prost::Message;
use redb::{
    Database, ReadableDatabase, ReadableTable, ReadableTableMetadata, Table, TableDefinition,
};

use super::{Batch, day_of, figures, receipt};
use crate::net::BoxError;

type Receipts<'a> = TableDefinition<'a, (&'static str, &'static str), &'static [u8]>;

/// `key`: the seed of the node's Ed25519 key. `batch`: the id of the last batch that was entered.
const META: TableDefinition<&str, &[u8]> = TableDefinition::new("meta");
/// By day and route.
const DAYS: TableDefinition<(u64, &str), &[u8]> = TableDefinition::new("days");
/// The last receipt that this node has signed, by provider and route.
const ISSUED: Receipts = TableDefinition::new("issued");
/// The last receipt that this node has been given, by signer and route. The signer is written as its
/// key and the name that this node had at the time.
const HELD: Receipts = TableDefinition::new("held");

const MAX_HELD: u64 = 16 * 1024;
const CACHE_BYTES: usize = 2 << 20;

pub(super) struct LedgerFile {
    database: Database,
    key: Ed25519KeyPair,
}

impl LedgerFile {
    pub(super) fn open(path: &Path) -> Result<Self, BoxError> {
        // It has the key, so it is made for its owner alone.
        File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .mode(0o600)
            .open(path)?;
        let database = Database::builder()
            .set_cache_size(CACHE_BYTES)
            .set_check_integrity_on_open(true)
            .create(path)?;
        let change = database.begin_write()?;
        let key = {
            let mut meta = change.open_table(META)?;
            // Opening a table creates it, so that readers find them all.
            change.open_table(DAYS)?;
            change.open_table(ISSUED)?;
            change.open_table(HELD)?;
            let seed = meta
                .get("key")?
                .map_or_else(|| rand::random::<[u8; 32]>().into(), |seed| seed.value().to_vec());
            meta.insert("key", &*seed)?;
            Ed25519KeyPair::from_seed_unchecked(&seed)?
        };
        change.commit()?;
        File::open(path.parent().unwrap_or(path))?.sync_all()?;
        Ok(Self { database, key })
    }

    pub(super) fn public_key(&self) -> String {
        receipt::public_key(&self.key)
    }

    /// Enters what has happened, and returns the receipts that say so. They are on disk before
    /// anyone sees them, so no number is ever used twice.
    pub(super) fn enter(
        &self,
        me: &str,
        Batch { id, pending }: &Batch,
        time: u64,
    ) -> Result<Vec<Receipt>, BoxError> {
        let change = self.database.begin_write()?;
        let mut signed = Vec::new();
        // A commit that has failed may have reached the disk all the same.
        if change.open_table(META)?.insert("batch", &id[..])?.is_some_and(|last| last.value() == id)
        {
            return Ok(signed);
        }
        {
            let mut days = change.open_table(DAYS)?;
            let mut issued = change.open_table(ISSUED)?;
            for ((route, provider), more) in pending {
                add(&mut days, day_of(time), route, more)?;
                let Some(provider) = provider else { continue };
                let last: Receipt = decode(issued.get((&**provider, &**route))?)?;
                let next = Receipt {
                    provider: provider.clone(),
                    receiver: me.into(),
                    route: route.clone(),
                    number: last.number + 1,
                    time,
                    objects: last.objects.saturating_add(more.taken),
                    bytes: last.bytes.saturating_add(more.taken_bytes),
                    rebate: last.rebate.saturating_add(more.taken_rebates),
                    relayed: last.relayed.saturating_add(more.relayed_by_peers),
                    ..last
                };
                let next = receipt::sign(next, &self.key);
                issued.insert((&**provider, &**route), &*next.encode_to_vec())?;
                signed.push(next);
            }
        }
        change.commit()?;
        Ok(signed)
    }

    /// Credits what each receipt adds to the last of its kind. One that comes again adds nothing.
    pub(super) fn accept(&self, receipts: &[Receipt]) -> Result<(), BoxError> {
        let change = self.database.begin_write()?;
        {
            let mut days = change.open_table(DAYS)?;
            let mut held = change.open_table(HELD)?;
            for new in receipts {
                let chain = format!("{} {}", new.key, new.provider);
                let last: Receipt = decode(held.get((&*chain, &*new.route))?)?;
                if last.number == 0 && held.len()? >= MAX_HELD {
                    return Err(format!(
                        "the node has receipts of {MAX_HELD} kinds, and takes no more"
                    )
                    .into());
                }
                let increase = receipt::increase(&last, new).filter(|_| new.number > last.number);
                let Some([given, given_bytes, earned, relayed_for_peers]) = increase else {
                    continue;
                };
                let more =
                    Figures { given, given_bytes, earned, relayed_for_peers, ..Figures::default() };
                add(&mut days, day_of(new.time.min(super::now())), &new.route, &more)?;
                held.insert((&*chain, &*new.route), &*new.encode_to_vec())?;
            }
        }
        Ok(change.commit()?)
    }

    pub(super) fn issued(&self) -> Result<Vec<Receipt>, BoxError> {
        self.receipts(ISSUED)
    }

    pub(super) fn held(&self) -> Result<Vec<Receipt>, BoxError> {
        self.receipts(HELD)
    }

    /// By route.
    pub(super) fn sums(
        &self,
        days: RangeInclusive<u64>,
    ) -> Result<BTreeMap<String, Figures>, BoxError> {
        let mut sums = BTreeMap::<_, Figures>::new();
        for row in self.database.begin_read()?.open_table(DAYS)?.range((*days.start(), "")..)? {
            let (key, value) = row?;
            let (day, route) = key.value();
            if !days.contains(&day) {
                break;
            }
            figures::add(sums.entry(route.into()).or_default(), &decode(Some(value))?);
        }
        Ok(sums)
    }

    fn receipts(&self, table: Receipts) -> Result<Vec<Receipt>, BoxError> {
        self.database
            .begin_read()?
            .open_table(table)?
            .iter()?
            .map(|row| decode(Some(row?.1)))
            .collect()
    }
}

fn add(
    days: &mut Table<(u64, &str), &[u8]>,
    day: u64,
    route: &str,
    more: &Figures,
) -> Result<(), BoxError> {
    let mut sum = decode(days.get((day, route))?)?;
    figures::add(&mut sum, more);
    days.insert((day, route), &*sum.encode_to_vec())?;
    Ok(())
}

/// A row that is missing is all zeros.
fn decode<M: Message + Default>(row: Option<redb::AccessGuard<&[u8]>>) -> Result<M, BoxError> {
    Ok(row.map(|row| M::decode(row.value())).transpose()?.unwrap_or_default())
}

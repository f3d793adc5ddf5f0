//! Settles exported receipts against enrolled keys, with no node running.

use std::{
    collections::{BTreeMap, HashMap},
    fmt,
    path::{Path, PathBuf},
};

use cloudlet_proto::v1::Receipt;
use serde::Serialize;

use super::receipt::{increase, is_intact};
use crate::{
    hex::unhex,
    settings::{ConfigError, read_text},
};

/// What a set of receipts comes to.
#[derive(Debug, Default, Serialize)]
pub struct Settlement {
    /// By provider.
    owed: BTreeMap<String, Owed>,
    rejected: Vec<Rejection>,
}

#[derive(Debug, Default, Serialize)]
struct Owed {
    objects: u64,
    bytes: u64,
    rebate: u64,
    relayed: u64,
}

#[derive(Debug, Serialize)]
struct Rejection {
    /// The file and the line.
    record: String,
    reason: &'static str,
}

/// The receipts of one key for one provider and route. Each replaces those before it.
type Chain = (String, String, String);

/// Works out what `receipts` add to those already `settled`. Fails only if a file cannot be read,
/// or is damaged and among the keys or the settled receipts.
pub fn settle(
    receipts: &[PathBuf],
    keys: &Path,
    settled: &[PathBuf],
) -> Result<Settlement, ConfigError> {
    let owners = read_keys(keys)?;
    let mut settlement = Settlement::default();
    let mut paid = HashMap::<Chain, Receipt>::new();
    for (record, receipt) in read_receipts(settled)? {
        let receipt = receipt
            .filter(is_intact)
            .ok_or_else(|| ConfigError::new(record, "this settled receipt is damaged"))?;
        let last = paid.entry(chain(&receipt)).or_default();
        if receipt.number > last.number {
            *last = receipt;
        }
    }

    // Nodes that have had no dealings since export the settled receipt again, which is no replay.
    let mut unchanged = paid.clone();
    let mut all: Vec<_> = read_receipts(receipts)?.into_iter().enumerate().collect();
    all.retain(|(_, (_, receipt))| {
        let Some(receipt) = receipt else { return true };
        unchanged.get(&chain(receipt)) != Some(receipt)
            || unchanged.remove(&chain(receipt)).is_none()
    });
    // The latest of each chain comes first, and makes the others replays.
    all.sort_by_key(|(_, (_, receipt))| {
        std::cmp::Reverse(receipt.as_ref().map(|receipt| receipt.number))
    });
    let mut rejected = BTreeMap::new();
    for (position, (record, receipt)) in all {
        let counted = receipt.ok_or("damaged: this line is not a receipt").and_then(|receipt| {
            check(&receipt, &owners)?;
            let last = paid.entry(chain(&receipt)).or_default();
            (receipt.number > last.number)
                .then_some(())
                .ok_or("replayed: this or a later receipt has been counted")?;
            let more = increase(last, &receipt)
                .ok_or("inconsistent: its totals are below those of a settled receipt")?;
            let Owed { objects, bytes, rebate, relayed } =
                settlement.owed.entry(receipt.provider.clone()).or_default();
            [objects, bytes, rebate, relayed]
                .into_iter()
                .zip(more)
                .for_each(|(sum, more)| *sum = sum.saturating_add(more));
            *last = receipt;
            Ok(())
        });
        rejected.extend(counted.err().map(|reason| (position, Rejection { record, reason })));
    }
    Ok(Settlement { rejected: rejected.into_values().collect(), ..settlement })
}

fn check(receipt: &Receipt, owners: &HashMap<String, String>) -> Result<(), &'static str> {
    match owners.get(&receipt.key) {
        _ if !is_intact(receipt) => Err("altered: it does not match its signature"),
        Some(signer) if *signer == receipt.provider => {
            Err("self-issued: its provider has signed it")
        }
        signer if signer != Some(&receipt.receiver) => {
            Err("forged: its key is not enrolled for its receiver")
        }
        _ if !owners.values().any(|node| *node == receipt.provider) => {
            Err("unknown: its provider is not enrolled")
        }
        _ => Ok(()),
    }
}

fn chain(receipt: &Receipt) -> Chain {
    (receipt.key.clone(), receipt.provider.clone(), receipt.route.clone())
}

/// The lines that are not blank or a comment, each with its place.
fn lines(path: &Path) -> Result<Vec<(String, String)>, ConfigError> {
    let text = read_text(path)?.replace("\r\n", "\n");
    // Files that were joined have a byte-order mark at the start of each.
    let lines = text.split(['\n', '\r']).map(|line| line.trim_start_matches('\u{feff}').trim());
    let lines = (1..).zip(lines).filter(|(_, line)| !line.is_empty() && !line.starts_with('#'));
    Ok(lines.map(|(number, line)| (format!("{}:{number}", path.display()), line.into())).collect())
}

fn read_receipts(paths: &[PathBuf]) -> Result<Vec<(String, Option<Receipt>)>, ConfigError> {
    let all = paths.iter().map(|path| lines(path)).collect::<Result<Vec<_>, _>>()?.concat();
    Ok(all.into_iter().map(|(record, line)| (record, serde_json::from_str(&line).ok())).collect())
}

/// The node that each key is enrolled for. A node may have had several keys, but a key has one node.
fn read_keys(path: &Path) -> Result<HashMap<String, String>, ConfigError> {
    let mut owners = HashMap::new();
    for (place, line) in lines(path)? {
        let words: Vec<_> =
            line.split([' ', '\t', ',', ';', '"']).filter(|word| !word.is_empty()).collect();
        let (name, key) = match words[..] {
            [name, key] if unhex(key).is_some_and(|key| key.len() == 32) => {
                (name, key.to_ascii_lowercase())
            }
            _ => {
                return Err(ConfigError::new(
                    place,
                    "expected a node's name, and its key as 64 hex digits",
                ));
            }
        };
        if let Some(other) = owners.insert(key, name.to_owned()).filter(|other| other != name) {
            return Err(ConfigError::new(
                place,
                format!("this key is already enrolled for {other:?}"),
            ));
        }
    }
    Ok(owners)
}

impl Settlement {
    /// How many receipts were not counted.
    pub fn rejected(&self) -> usize {
        self.rejected.len()
    }
}

impl fmt::Display for Settlement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.owed.is_empty() && self.rejected.is_empty() {
            return write!(f, "Nothing is owed: the files hold no receipt that is not settled.");
        }
        write!(
            f,
            "{:24}{:>12}{:>16}{:>16}{:>16}",
            "provider", "objects", "bytes", "rebate", "relayed"
        )?;
        for (node, Owed { objects, bytes, rebate, relayed }) in &self.owed {
            write!(f, "\n{node:23} {objects:>12} {bytes:>15} {rebate:>15} {relayed:>15}")?;
        }
        self.rejected
            .iter()
            .try_for_each(|Rejection { record, reason }| write!(f, "\n{record}: {reason}"))
    }
}

#[cfg(test)]
mod tests {
    use aws_lc_rs::signature::Ed25519KeyPair;

    use super::*;
    use crate::ledger::receipt::{public_key, sign};

    #[test]
    fn only_the_latest_honest_receipt_counts_and_only_beyond_what_is_settled() {
        let [a, b, stranger] =
            [1, 2, 3].map(|seed| Ed25519KeyPair::from_seed_unchecked(&[seed; 32]).unwrap());
        let receipt = |receiver: &str, number, rebate, key| {
            let receipt = Receipt {
                provider: "a".into(),
                receiver: receiver.into(),
                route: "/".into(),
                number,
                rebate,
                ..Receipt::default()
            };
            serde_json::to_string(&sign(receipt, key)).unwrap()
        };
        let dir = tempfile::tempdir().unwrap();
        let file = |name, lines: &[String]| {
            std::fs::write(dir.path().join(name), format!("\u{feff}{}\r\n", lines.join("\r\n")))
                .unwrap();
            dir.path().join(name)
        };
        let keys = file(
            "keys",
            &[format!("a {}", public_key(&a)), format!("b,{}", public_key(&b).to_uppercase())],
        );
        let lines = [
            receipt("b", 7, 70, &b),
            receipt("b", 9, 90, &b),
            receipt("b", 9, 90, &b),
            receipt("b", 10, 100, &b).replace("\"rebate\":100", "\"rebate\":900"),
            receipt("b", 11, 999, &stranger),
            receipt("b", 12, 999, &a),
            receipt("a", 13, 999, &a),
            receipt("b", 14, 140, &b)[..99].into(),
        ];
        let receipts = [file("receipts", &lines)];

        let found =
            settle(&receipts, &keys, &[file("settled", &[receipt("b", 2, 20, &b)])]).unwrap();
        assert_eq!((found.owed.len(), found.owed["a"].rebate), (1, 70));
        let why = |Rejection { record, reason }: &Rejection| {
            format!("{} {}", record.rsplit(':').next().unwrap(), reason.split(':').next().unwrap())
        };
        let reasons: Vec<_> = found.rejected.iter().map(why).collect();
        assert_eq!(
            reasons,
            [
                "1 replayed",
                "3 replayed",
                "4 altered",
                "5 forged",
                "6 self-issued",
                "7 self-issued",
                "8 damaged"
            ]
        );

        let settled = [file("settled", &lines[1..2])];
        assert!(settle(&receipts, &keys, &settled).unwrap().owed.is_empty());
        assert_eq!(settle(&settled, &keys, &settled).unwrap().rejected(), 0);
    }
}

//! Does to a data folder what a power cut may: whatever has not been synced is torn.

use std::{
    fs::{self, File},
    os::unix::fs::{FileExt, MetadataExt},
    path::Path,
};

use cloudlet_core::machine::synced_length;
use rand::{RngExt, rngs::SmallRng};

const BLOCK: u64 = 4096;

/// Returns how many files it has damaged. redb's are left alone, since it syncs each commit itself.
pub(super) fn tear(folder: &Path, rng: &mut SmallRng) -> usize {
    let mut paths: Vec<_> =
        fs::read_dir(folder).into_iter().flatten().map(|it| it.unwrap().path()).collect();
    paths.sort();
    let tear_one = |path: std::path::PathBuf| match path.file_name().unwrap().to_str().unwrap() {
        _ if path.is_dir() => tear(&path, rng),
        "FORMAT" | "objects.redb" | "ledger.redb" => 0,
        "objects.data" => lose_blocks(&path, rng),
        _ => lose_unsynced_end(&path, rng),
    };
    paths.into_iter().map(tear_one).sum()
}

/// The file is written in place and never synced, so any block may be an older one.
fn lose_blocks(path: &Path, rng: &mut SmallRng) -> usize {
    let file = File::options().write(true).open(path).unwrap();
    let blocks = file.metadata().unwrap().len() / BLOCK;
    let lost = if blocks > 0 { rng.random_range(0..3) } else { 0 };
    for _ in 0..lost {
        // Small objects are at the start.
        let within = if rng.random() { blocks.min(4) } else { blocks };
        file.write_all_at(&[0; BLOCK as usize], rng.random_range(0..within) * BLOCK).unwrap();
    }
    lost.min(1)
}

/// The end is cut off, or the file has its length and not its bytes.
fn lose_unsynced_end(path: &Path, rng: &mut SmallRng) -> usize {
    let file = File::options().write(true).open(path).unwrap();
    let facts = file.metadata().unwrap();
    let synced = synced_length(facts.ino());
    if synced >= facts.len() || rng.random_ratio(1, 4) {
        return 0;
    }
    file.set_len(rng.random_range(synced..facts.len())).unwrap();
    if rng.random() {
        file.set_len(facts.len()).unwrap();
    }
    1
}

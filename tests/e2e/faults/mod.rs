//! Crashes, damage and hostile requests.
//!
//! Faults that need root are in `tests/system/operate/test_faults.py`.

mod crashes;
mod damage;
mod edges;
mod fetched;
mod formats;
mod load;
mod offline;

use std::{
    fs,
    io::Cursor,
    path::{Path, PathBuf},
};

use crate::{
    harness::*,
    vm::{noise, pull, push, states},
};

/// How long a test goes on, unless the variable asks for more.
fn amount(variable: &str, usual: usize) -> usize {
    std::env::var(variable).map_or(usual, |amount| amount.parse().unwrap())
}

fn files_below(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let mut files: Vec<_> = paths
        .flat_map(|path| if path.is_dir() { files_below(&path) } else { vec![path] })
        .collect();
    files.sort();
    files
}

fn copy_folder(from: &Path, to: &Path) {
    for file in files_below(from) {
        let copy = to.join(file.strip_prefix(from).unwrap());
        fs::create_dir_all(copy.parent().unwrap()).unwrap();
        fs::copy(file, copy).unwrap();
    }
}

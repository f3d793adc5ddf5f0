//! Runs libFuzzer on the target that `TARGET` names.

#![no_main]

use std::sync::LazyLock;

use cloudlet_fuzz::{TARGETS, Target};

static TARGET: LazyLock<Target> = LazyLock::new(|| {
    let name = std::env::var("TARGET").expect("TARGET is set");
    TARGETS.iter().find(|(known, _)| *known == name).expect("TARGET is a folder of samples/").1
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| TARGET(input));

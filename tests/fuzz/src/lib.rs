//! Fuzz targets. Each starts from the files in its folder of `samples/`, where findings go too.

use std::{io::Write, time::Duration};

use cloudlet_core::fuzzing;
use cloudlet_lab::{Contacts, Workload};

/// Takes any bytes, and panics only if it finds a fault.
pub type Target = fn(&[u8]);

/// By name.
pub const TARGETS: [(&str, Target); 9] = [
    ("cache-headers", fuzzing::cache_headers),
    ("differences", fuzzing::differences),
    ("digests", fuzzing::digests),
    ("disk-records", fuzzing::disk_records),
    ("manifests", fuzzing::manifests),
    ("packs", fuzzing::packs),
    ("qemu-streams", fuzzing::qemu_streams),
    ("ranges", fuzzing::ranges),
    ("traces", traces),
];

fn traces(input: &[u8]) {
    let mut file = tempfile::NamedTempFile::new().expect("a file");
    file.write_all(input).expect("room for a file");
    _ = (Workload::from_trace(file.path()), Contacts::from_trace(file.path(), Duration::ZERO));
}

#[cfg(test)]
mod tests {
    use std::fs;

    use proptest::{
        collection::vec,
        prelude::*,
        sample::{Index, select},
        test_runner::{RngSeed, TestRunner},
    };

    use super::TARGETS;

    #[test]
    fn no_sample_and_no_small_change_to_one_upsets_its_parser() {
        for (name, target) in TARGETS {
            let files =
                fs::read_dir(format!("{}/samples/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap();
            let mut samples: Vec<_> =
                files.map(|file| fs::read(file.unwrap().path()).unwrap()).collect();
            samples.sort();
            samples.iter().for_each(|sample| target(sample));

            let insert =
                prop_oneof![vec(any::<u8>(), 0..3), Just(u64::MAX.to_string().into_bytes())];
            let inputs = (select(samples), vec((any::<Index>(), 0..4_usize, insert), 1..4));
            let config =
                ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() };
            let result = TestRunner::new(config).run(&inputs, |(mut input, changes)| {
                for (at, cut, insert) in changes {
                    let at = at.index(input.len() + 1);
                    input.splice(at..input.len().min(at + cut), insert);
                }
                target(&input);
                Ok(())
            });
            result.unwrap_or_else(|failure| panic!("{name}: {failure}"));
        }
    }
}

//! Finds the stored names that are most like a new one, such as `app.3f9a1c.js` for `app.b07e22.js`.

use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64;

use crate::Key;

/// So many names are remembered of each family, the last that were stored.
const NAMES_EACH: usize = 8;
const MAX_BYTES: u64 = 4 << 20;

/// The [names](Key::name) of dictionaries, by their [`family`].
pub(super) struct SimilarNames(moka::sync::Cache<u64, Arc<[Arc<str>]>>);

impl SimilarNames {
    pub(super) fn new() -> Self {
        let weigh = |_: &_, names: &Arc<[Arc<str>]>| {
            256 + names.iter().map(|name| 48 + name.len() as u32).sum::<u32>()
        };
        let families = moka::sync::Cache::builder()
            .max_capacity(MAX_BYTES)
            .eviction_policy(moka::policy::EvictionPolicy::lru())
            .weigher(weigh);
        Self(families.build())
    }

    pub(super) fn note(&self, name: &str) {
        self.0.entry(family(name)).and_upsert_with(|earlier| {
            let earlier = earlier.map(|entry| entry.into_value()).unwrap_or_default();
            let others = earlier.iter().filter(|other| ***other != *name).cloned();
            [name.into()].into_iter().chain(others).take(NAMES_EACH).collect()
        });
    }

    /// The other names of its family, each with the number of lasting words that it has in common.
    pub(super) fn like(&self, name: &str) -> Vec<(Arc<str>, u32)> {
        let family = self.0.get(&family(name)).unwrap_or_default();
        let likeness = |other: &str| {
            let ours = || lasting_words(name).take(64);
            ours().filter(|word| lasting_words(other).take(64).any(|it| it == *word)).count() as u32
        };
        let others = family.iter().filter(|other| ***other != *name);
        others.map(|other| (other.clone(), likeness(other))).collect()
    }
}

/// Whether the URL of `key` may have a version or a hash in it.
pub(super) fn may_be_versioned(key: &Key) -> bool {
    let path = &key.url()[key.root().len()..];
    path.contains(|letter: char| letter.is_ascii_digit() || letter.is_ascii_uppercase())
        || path.matches(['.', '-']).count() > 1
}

/// The same for files of one origin whose names have the same first word and the same extension.
fn family(name: &str) -> u64 {
    let key = Key::named(name);
    let file =
        key.url().split('?').next().and_then(|path| path.rsplit('/').next()).unwrap_or_default();
    let (stem, extension) = file.rsplit_once('.').unwrap_or((file, ""));
    let first = words(stem).next().filter(|word| is_lasting(word)).unwrap_or_default();
    let extension = if is_lasting(extension) { extension } else { "" };
    xxh3_64(
        [key.root(), key.partition().unwrap_or_default(), first, extension].join(" ").as_bytes(),
    )
}

fn lasting_words(name: &str) -> impl Iterator<Item = &str> {
    words(name).filter(|word| is_lasting(word))
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|letter: char| !letter.is_ascii_alphanumeric()).filter(|word| !word.is_empty())
}

/// A word with a digit is taken for a version or a hash.
fn is_lasting(word: &str) -> bool {
    !word.contains(|letter: char| letter.is_ascii_digit())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_most_like_another_release_of_the_same_file() {
        let stored = [
            "/assets/index-BqRtYwxZ.js",
            "/assets/index-BqRtYwxZ.css",
            "/assets/vendor-1f00.js",
            "/lib/3.6.0/query.min.js",
            "/lib/3.6.0/query.js",
            "/app.js?v=7",
            "/9c1e77.js",
        ];
        let names = SimilarNames::new();
        stored.iter().for_each(|path| names.note(&format!("http://o{path}")));
        for (new, expected) in [
            ("http://o/assets/index-D4kk_a1z.js", Some(stored[0])),
            ("http://o/lib/3.7.1/query.min.js", Some(stored[3])),
            ("http://o/app.js?v=8", Some(stored[5])),
            ("http://o/04be21.js", Some(stored[6])),
            ("http://o/assets/admin-1f00.js", None),
            ("http://other/app.js?v=8", None),
        ] {
            let best = names.like(new).into_iter().max_by_key(|&(_, likeness)| likeness);
            assert_eq!(best.as_ref().map(|(name, _)| &name["http://o".len()..]), expected, "{new}");
        }
    }
}

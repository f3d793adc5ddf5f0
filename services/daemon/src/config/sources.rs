//! The files that a configuration was read from, and what was in them.
//!
//! They are read by their names and compared, and not watched. So it does not matter how they
//! change: in place, by a rename, or by the swap of a link that Kubernetes makes.

use std::{
    fs,
    hash::{DefaultHasher, Hash, Hasher},
    path::PathBuf,
};

use crate::settings::read_text;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Sources(Vec<(PathBuf, Content)>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Content {
    Hashed(u64),
    /// It can be read only once.
    Pipe,
}

impl Sources {
    /// Call it before the files are read, so that no change goes unnoticed.
    pub(super) fn add(&mut self, files: impl IntoIterator<Item = PathBuf>) {
        for file in files {
            let content = if fs::metadata(&file).is_ok_and(|facts| !facts.is_file()) {
                Content::Pipe
            } else {
                let mut hasher = DefaultHasher::new();
                read_text(&file).ok().hash(&mut hasher);
                Content::Hashed(hasher.finish())
            };
            self.0.push((file, content));
        }
    }

    /// The same files, as they are now. Blocks.
    pub(crate) fn read_again(self) -> Self {
        let mut now = Self::default();
        now.add(self.0.into_iter().map(|(file, _)| file));
        now
    }

    pub(crate) fn has_a_pipe(&self) -> bool {
        self.0.iter().any(|&(_, content)| content == Content::Pipe)
    }
}

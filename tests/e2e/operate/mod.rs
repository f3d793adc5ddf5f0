//! What an operator does with running nodes.

mod access;
mod inspect;
mod lifecycle;
mod logs;
mod reference;

use std::{fs, path::PathBuf};

use serde_json::Value;

use crate::harness::*;

async fn json(node: &Node, path: &str) -> Value {
    serde_json::from_str(&node.admin(path, &[]).await.text().await).unwrap()
}

/// A folder as Kubernetes mounts one: each file is a link through a link that is swapped.
struct Mount {
    dir: PathBuf,
    version: usize,
}

impl Mount {
    fn new(site: &Site, name: &str, files: &[(&str, &str)]) -> Self {
        let mut mount = Self { dir: site.dir().join(format!("mount-{name}")), version: 0 };
        mount.swap(files);
        mount
    }

    fn swap(&mut self, files: &[(&str, &str)]) {
        use std::os::unix::fs::symlink;
        self.version += 1;
        let real = self.dir.join(format!("..{}", self.version));
        fs::create_dir_all(&real).unwrap();
        for (name, text) in files {
            fs::write(real.join(name), text).unwrap();
            _ = symlink(format!("..data/{name}"), self.dir.join(name));
        }
        symlink(&real, self.dir.join("..new")).unwrap();
        fs::rename(self.dir.join("..new"), self.dir.join("..data")).unwrap();
    }

    fn flag(&self, flag: &str, file: &str) -> String {
        format!("--{flag}={}", self.dir.join(file).display())
    }
}

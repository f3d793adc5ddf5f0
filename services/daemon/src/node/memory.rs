//! Sizes the budget for transfers, so that the node stays within its container's memory.

use std::{fs, path::Path};

use cloudlet_core::{ByteSize, limits::TransferMemory};

/// What a busy node takes beside its RAM tier and its transfers: code, connections and the allocator.
const BASE: u64 = 64 << 20;

/// With less, few downloads could run at a time.
const LEAST: u64 = 8 << 20;

/// The budget that has been `given`, or else what the cgroup leaves beside a RAM tier of `memory`.
pub(super) fn for_transfers(given: Option<ByteSize>, memory: ByteSize) -> ByteSize {
    let limit = cgroup_limit(Path::new("/"));
    let budget = given.map_or_else(|| within(limit, memory), ByteSize::bytes).max(LEAST);
    if let Some(limit) = limit.filter(|&limit| memory.bytes().saturating_add(budget) + BASE > limit)
    {
        let limit = ByteSize::new(limit);
        tracing::warn!(
            "--memory {memory} leaves too little of the cgroup's limit of {limit}, and the node may be killed under load"
        );
    }
    ByteSize::new(budget)
}

/// Half of what is left, since each connection takes some memory that the budget does not count.
fn within(limit: Option<u64>, memory: ByteSize) -> u64 {
    let left = limit.unwrap_or(u64::MAX).saturating_sub(memory.bytes()).saturating_sub(BASE);
    (left / 2).min(TransferMemory::DEFAULT.bytes())
}

/// The lowest limit of this process's cgroup and those above it, in either version of cgroups. In a
/// container, only the upper part of the path may exist.
fn cgroup_limit(root: &Path) -> Option<u64> {
    let groups = fs::read_to_string(root.join("proc/self/cgroup")).ok()?;
    let limit_of = |line: &str| {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        let (mount, file) = match controllers {
            "" => ("sys/fs/cgroup", "memory.max"),
            _ if controllers.split(',').any(|it| it == "memory") => {
                ("sys/fs/cgroup/memory", "memory.limit_in_bytes")
            }
            _ => return None,
        };
        let read = |group: &Path| {
            fs::read_to_string(root.join(mount).join(group).join(file)).ok()?.trim().parse().ok()
        };
        Path::new(path.trim_start_matches('/')).ancestors().filter_map(read).min()
    };
    groups.lines().filter_map(limit_of).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limit_with(groups: &str, files: &[(&str, &str)]) -> Option<u64> {
        let root = tempfile::tempdir().unwrap();
        let cgroups = files.iter().map(|&(path, text)| (format!("sys/fs/cgroup/{path}"), text));
        for (path, text) in cgroups.chain([("proc/self/cgroup".into(), groups)]) {
            let path = root.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        cgroup_limit(root.path())
    }

    #[test]
    fn the_lowest_limit_on_the_way_up_counts_in_either_version() {
        let nested =
            [("a/b/memory.max", "max\n"), ("a/memory.max", "500\n"), ("memory.max", "900\n")];
        assert_eq!(limit_with("0::/a/b\n", &nested), Some(500));
        assert_eq!(limit_with("0::/\n", &[("memory.max", "max\n")]), None);
        let contained = [("memory/memory.limit_in_bytes", "700\n")];
        assert_eq!(limit_with("5:cpu:/x\n4:memory:/docker/abc\n0::/\n", &contained), Some(700));
        assert_eq!(limit_with("garbage", &nested), None);
    }

    #[test]
    fn the_budget_shrinks_with_the_limit() {
        let mib = |limit: Option<u64>| within(limit.map(|it| it << 20), ByteSize::mib(256)) >> 20;
        assert_eq!([None, Some(640), Some(400), Some(200)].map(mib), [64, 64, 40, 0]);
    }
}

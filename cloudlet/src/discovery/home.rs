//! Chooses a key's home by weighted rendezvous hashing.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{Member, types::KeyHash};

/// The home of `key` among `peers`, or `None` if it is `me`.
///
/// Each node is home to a share of the keys in proportion to its capacity. When a node comes or
/// goes, only its own keys move.
pub(crate) fn home<'a>(key: KeyHash, me: &Member, peers: &'a [Member]) -> Option<&'a Member> {
    let score = |member: &Member| {
        let hash = xxh3_64_with_seed(member.name.as_str().as_bytes(), key.0);
        let uniform = ((hash >> 12) as f64 + 0.5) / (1u64 << 52) as f64;
        member.capacity.bytes().max(1) as f64 / -uniform.ln()
    };
    let scored = peers.iter().map(|peer| (score(peer), peer));
    let (best, peer) = scored.max_by(|a, b| a.0.total_cmp(&b.0))?;
    (best > score(me)).then_some(peer)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{ByteSize, Key};

    fn member(name: &str, capacity: u64) -> Member {
        Member::new(name.parse().unwrap(), ByteSize::mib(capacity))
    }

    /// The home of each of 10,000 keys, as the first of `site` sees it.
    fn homes(site: &[Member]) -> Vec<String> {
        let name =
            |key: Key| home(key.hash(), &site[0], &site[1..]).unwrap_or(&site[0]).name.to_string();
        (0..10_000).map(|n| name(Key::new(format!("http://origin/{n}")))).collect()
    }

    #[test]
    fn all_nodes_agree_and_shares_follow_capacity() {
        let a = member("a", 1);
        let b = member("b", 1);
        let c = member("c", 2);
        let seen_by_a = homes(&[a.clone(), b.clone(), c.clone()]);
        assert_eq!(seen_by_a, homes(&[c, b, a]));
        let share = |name| seen_by_a.iter().filter(|home| *home == name).count();
        assert!((2350..2650).contains(&share("a")) && (4850..5150).contains(&share("c")));
    }

    #[test]
    fn a_newcomer_takes_keys_and_no_others_move() {
        let site = [member("a", 1), member("b", 1), member("c", 1)];
        for (before, after) in homes(&site[..2]).iter().zip(homes(&site)) {
            assert!(after == *before || after == "c");
        }
    }
}

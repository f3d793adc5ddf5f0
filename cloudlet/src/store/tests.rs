use std::{fs, path::Path, time::Duration};

use http::{HeaderMap, StatusCode};

use super::*;
use crate::{Key, Rules, Timestamp, consistency::Arrival, types::SLICE};

const MIB: u64 = 1 << 20;

fn open(dir: &Path, memory: u64, disk: u64) -> Arc<Store> {
    let dir = DataDir::open(dir).unwrap();
    let clock = Clock::start();
    let purges = Purges::open("a".parse().unwrap(), dir.purge_log(), false, clock.now());
    Arc::new(
        Store::open(
            dir,
            ByteSize::new(memory),
            ByteSize::new(disk),
            &Strategy::default(),
            Box::new(|_| false),
            Arc::new(purges),
            clock,
        )
        .unwrap(),
    )
}

async fn recovered(dir: &Path, memory: u64, disk: u64) -> Arc<Store> {
    let store = open(dir, memory, disk);
    store.recover().await;
    store
}

fn request(key: u32) -> Request {
    Request::get(Key::new(format!("http://origin/{key}")), HeaderMap::new(), Rules::default())
}

async fn put(store: &Store, key: u32, body: &[u8]) -> bool {
    let request = request(key);
    let arrival = Arrival { at: Timestamp(1), age: Duration::ZERO };
    let (head, _) =
        Head::of_reply(&request, &request.headers, StatusCode::OK, HeaderMap::new(), arrival)
            .unwrap();
    let copy = store.candidate(request.key.hash(), &head, body.len() as u64, Rank::Primary);
    store.note_visit(copy, &request);
    let entry = store.begin(copy.slot, Claim::Earned, None);
    if !store.enter(&entry, copy, &Arc::new(head), store.purges.mark()) {
        return false;
    }
    for (number, slice) in body.chunks(SLICE as usize).enumerate() {
        store
            .add(&entry, number as u64 * SLICE, slice.to_vec().into(), Some(body.len() as u64))
            .await;
    }
    store.commit(&entry).await;
    true
}

async fn get(store: &Arc<Store>, key: u32) -> Option<Bytes> {
    store.find(&request(key)).await?.entry.read_from(0).await
}

#[tokio::test]
async fn only_whole_slices_are_recorded_where_the_first_release_looks_for_them() {
    let dir = tempfile::tempdir().unwrap();
    let store = recovered(dir.path(), 0, 16 * MIB).await;
    put(&store, 1, b"").await;
    let entry = store.find(&request(1)).await.unwrap().entry;
    let length = 2 * SLICE + 10;
    for (span, slices, pieces) in [
        (0..10, vec![], vec![0]),
        (length - 5..length, vec![], vec![0, length - 5]),
        (2 * SLICE..length - 5, vec![2], vec![0]),
        (10..SLICE, vec![0, 2], vec![]),
    ] {
        let bytes = vec![0; (span.end - span.start) as usize];
        assert!(store.add(&entry, span.start, bytes.into(), Some(length)).await);
        let record = entry.record().unwrap();
        assert!(record.slices.into_keys().eq(slices) && record.pieces.into_keys().eq(pieces));
    }
}

#[tokio::test]
async fn both_tiers_keep_within_their_budgets() {
    let dir = tempfile::tempdir().unwrap();
    let store = recovered(dir.path(), MIB, 16 * MIB).await;
    for key in 0..1000 {
        put(&store, key, &vec![key as u8; 1 + key as usize * 7919 % 90_000]).await;
    }
    store.flush().await;
    let files =
        fs::read_dir(dir.path()).unwrap().map(|file| file.unwrap().metadata().unwrap().len());
    assert!((14 * MIB..=16 * MIB).contains(&files.sum()));
    assert!(store.memory_used().bytes() <= MIB);

    let mut kept = 0;
    for key in 0..1000 {
        if let Some(body) = get(&store, key).await {
            assert_eq!(body, vec![key as u8; 1 + key as usize * 7919 % 90_000]);
            kept += 1;
        }
    }
    assert_eq!(kept, store.len(), "what the index lists can be read");
}

#[tokio::test]
async fn without_a_disk_ram_holds_all_that_the_index_lists() {
    let dir = tempfile::tempdir().unwrap();
    let store = recovered(dir.path(), MIB, 0).await;
    for key in 0..500 {
        put(&store, key, &[1; 10_000]).await;
    }
    let mut kept = 0;
    for key in 0..500 {
        kept += usize::from(get(&store, key).await.is_some());
    }
    assert_eq!(kept, store.len());
    assert!((85..=104).contains(&kept), "{kept} objects of 10,000 bytes in 1 MiB");
}

#[tokio::test]
async fn without_a_disk_readers_of_evicted_objects_do_not_push_out_stored_ones() {
    let dir = tempfile::tempdir().unwrap();
    let store = recovered(dir.path(), MIB, 0).await;
    let mut readers = Vec::new();
    for key in 0..6 {
        put(&store, key, &vec![1; 300_000]).await;
        if key > 0 {
            let read = store.find(&request(key)).await.unwrap();
            store.remove(&read.entry);
            readers.push(read);
        }
    }
    assert!(get(&store, 0).await.is_some());
}

#[tokio::test]
async fn objects_are_served_while_the_index_is_still_loading() {
    let dir = tempfile::tempdir().unwrap();
    let store = recovered(dir.path(), MIB, 16 * MIB).await;
    for key in 0..1500 {
        put(&store, key, &key.to_le_bytes()).await;
    }
    store.flush().await;
    drop(store);

    let store = open(dir.path(), MIB, 16 * MIB);
    assert_eq!(get(&store, 7).await.unwrap(), 7u32.to_le_bytes().as_slice());
    store.remove_key(request(8).key.hash()).await;
    assert_eq!(store.len(), 1);

    store.recover().await;
    assert_eq!(store.len(), 1499);
    assert_eq!(get(&store, 8).await, None);
}

#[tokio::test]
async fn frozen_objects_are_found_evicted_and_replaced_like_any_other() {
    let dir = tempfile::tempdir().unwrap();
    let store = recovered(dir.path(), 0, MIB).await;
    let body = |key: u32| vec![key as u8; key as usize % 7 * 500];
    for key in 0..2000 {
        put(&store, key % 900, &body(key % 900)).await;
        if key % 50 == 0 {
            store.freeze();
        }
    }
    store.freeze();
    assert!(store.inventory.index.live_len() < store.len() / 4);
    let len = store.len();
    let mut found = 0;
    assert_eq!(
        (store.keys().len(), store.sample(len).iter().map(|one| one.1).sum()),
        (len, store.used().bytes())
    );
    for key in 0..900 {
        if store.find(&request(key)).await.is_some() {
            assert_eq!(get(&store, key).await.unwrap_or_default(), body(key));
            found += 1;
        }
    }
    assert_eq!(found, len);

    // All the space comes back.
    store.freeze();
    for key in store.keys() {
        store.remove_key(key).await;
    }
    assert!(put(&store, 1, &vec![1; 980_000]).await && get(&store, 1).await.is_some());
}

#[tokio::test]
async fn a_catalog_with_damage_deep_inside_is_replaced() {
    let dir = tempfile::tempdir().unwrap();
    let store = recovered(dir.path(), 0, 16 * MIB).await;
    for key in 0..600 {
        put(&store, key, b"old").await;
    }
    store.flush().await;
    drop(store);
    let path = dir.path().join("objects.redb");
    let sound = fs::read(&path).unwrap();
    for page in (4096..sound.len()).step_by(4096).filter(|&page| sound[page] == 1).step_by(2) {
        let mut bytes = sound.clone();
        bytes[page] = 9;
        fs::write(&path, bytes).unwrap();
        let store = recovered(dir.path(), 0, 16 * MIB).await;
        put(&store, 1000, b"new").await;
        store.flush().await;
        store.flush().await;
        drop(store);
        assert_eq!(
            get(&recovered(dir.path(), 0, 16 * MIB).await, 1000).await.unwrap(),
            "new",
            "{page}"
        );
    }
}

#[tokio::test]
async fn a_refused_version_still_removes_the_one_before() {
    let dir = tempfile::tempdir().unwrap();
    let store = recovered(dir.path(), 0, 2 * MIB).await;
    assert!(put(&store, 1, b"old").await);
    store.flush().await;
    assert!(!put(&store, 1, &vec![0; 3 << 20]).await);
    assert_eq!((get(&store, 1).await, store.used().bytes()), (None, 0));

    store.flush().await;
    drop(store);
    assert_eq!(recovered(dir.path(), 0, 2 * MIB).await.len(), 0);
}

#[tokio::test]
async fn an_evicted_object_stays_readable_for_those_who_hold_it() {
    let dir = tempfile::tempdir().unwrap();
    let store = recovered(dir.path(), 0, MIB).await;
    put(&store, 1, &[1; 1000]).await;
    let held = store.find(&request(1)).await.unwrap();
    store.remove(&held.entry);
    put(&store, 2, &[2; 1000]).await;
    assert_eq!(held.entry.read_from(0).await.unwrap(), [1; 1000].as_slice());
}

#[tokio::test]
async fn damage_to_any_file_loses_objects_but_never_changes_one() {
    type Damage = fn(&mut Vec<u8>);
    let flip: Damage = |bytes| bytes.iter_mut().step_by(97).for_each(|byte| *byte ^= 1);
    let cut: Damage = |bytes| bytes.truncate(bytes.len().min(9000) / 2);
    for (file, damage) in [("data", flip), ("data", cut), ("redb", flip), ("redb", cut)] {
        let dir = tempfile::tempdir().unwrap();
        let store = recovered(dir.path(), 0, MIB).await;
        put(&store, 1, &[1; 5000]).await;
        store.flush().await;
        drop(store);

        let path = dir.path().join("objects").with_extension(file);
        let mut bytes = fs::read(&path).unwrap();
        damage(&mut bytes);
        fs::write(&path, bytes).unwrap();

        let store = recovered(dir.path(), 0, MIB).await;
        assert_eq!(get(&store, 1).await, None, "{file}");
        put(&store, 1, b"again").await;
        assert_eq!(get(&store, 1).await.unwrap(), "again");
    }
}

#[tokio::test]
async fn a_smaller_budget_drops_what_no_longer_fits() {
    let dir = tempfile::tempdir().unwrap();
    let store = recovered(dir.path(), 0, 8 * MIB).await;
    for key in 0..60 {
        put(&store, key, &[key as u8; 100_000]).await;
    }
    store.flush().await;
    drop(store);

    let store = recovered(dir.path(), 0, 2 * MIB).await;
    assert!(fs::metadata(dir.path().join("objects.data")).unwrap().len() <= 2 * MIB);
    assert_eq!(store.len(), 19);
    assert_eq!(get(&store, 3).await.unwrap(), [3; 100_000].as_slice());
}

#[test]
fn a_folder_is_refused_if_locked_or_of_an_unknown_format() {
    let dir = tempfile::tempdir().unwrap();
    let first = DataDir::open(dir.path()).unwrap();
    assert!(matches!(DataDir::open(dir.path()), Err(OpenError::Locked(_))));
    drop(first);

    fs::write(dir.path().join("FORMAT"), "2\n").unwrap();
    assert!(
        matches!(DataDir::open(dir.path()), Err(OpenError::Format { found, .. }) if found == "2")
    );
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 1);
}

//! The formats, and exports. A node's part is tested with real processes.

use std::{fs, sync::Arc};

use foldhash::{HashMap, HashSet};
use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

use super::{
    Cutting, Export, Fault, Part, Recorder, StateName, WorkingSet,
    format::{Batch, ChunkId, Frame, Index, Ingest, Manifest, PAGE, Windows},
};

type Chunks = HashMap<ChunkId, Vec<u8>>;

fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

/// A stream as QEMU writes it, with these pages from `address` on. Page 0 is a zero page.
fn stream(address: u64, pages: &[u64]) -> Vec<u8> {
    let mut out = [b"QEVM\0\0\0\x03", &noise(address, 77)[..]].concat();
    for (&page, number) in pages.iter().zip(0..) {
        let flags = if page == 0 { 0x02 } else { 0x08 } | if number == 0 { 0 } else { 0x20 };
        out.extend(((address + number * PAGE as u64) | flags).to_be_bytes());
        out.extend(if number == 0 { &b"\x06pc.ram"[..] } else { b"" });
        out.extend(if page == 0 { vec![0] } else { noise(page, PAGE) });
    }
    [out, 0x10_u64.to_be_bytes().into(), noise(address + 1, 5000)].concat()
}

/// Feeds `file` in pieces of `step` bytes.
fn ingest(file: &[u8], cutting: Cutting, step: usize) -> (Manifest, Chunks) {
    let mut ingest = Ingest::default();
    let mut chunks = Chunks::default();
    ingest.begin_file("f", Some(file.len() as u64), cutting).unwrap();
    file.chunks(step).for_each(|piece| ingest.feed(piece, &mut chunks).unwrap());
    ingest.end_file(&mut chunks).unwrap();
    (ingest.finish().unwrap().0, chunks)
}

fn rebuild(manifest: Manifest, chunks: &Chunks, offset: u64) -> Vec<u8> {
    let manifest = Arc::new(manifest);
    let mut out = Vec::new();
    for window in Windows::new(manifest.clone(), 0) {
        for part in window.render(&manifest, offset, |c| Some(chunks.get(&c.id)?)).unwrap() {
            match part {
                Part::Data(bytes) => out.extend(bytes),
                Part::Zeros(count) => out.resize(out.len() + count as usize, 0),
            }
        }
    }
    out
}

/// The bytes of `file`'s chunks that `held` does not have.
fn new_bytes(file: &[u8], held: &[u8]) -> usize {
    let [new, held] = [file, held].map(|file| ingest(file, Cutting::Auto, 1 << 20).1);
    new.iter().filter(|(id, _)| !held.contains_key(id)).map(|(_, bytes)| bytes.len()).sum()
}

fn working_set(file: &[u8], pages: &[usize]) -> WorkingSet {
    let info = ("f".to_owned(), file.len() as u64, blake3::hash(file).as_bytes().to_vec());
    let mut recorder = Recorder::new(&"recorded".parse().unwrap(), [info]);
    pages.iter().for_each(|page| recorder.note(0, (page * PAGE) as u64..(page * PAGE + 1) as u64));
    recorder.working_set().clone()
}

/// Streams, zeros and noise, joined, cut short and with some bytes changed.
fn files() -> impl Strategy<Value = Vec<u8>> {
    let part = prop_oneof![
        vec(0..4_u64, 0..30).prop_map(|pages| stream(0, &pages)),
        (0..150_000_usize).prop_map(|len| vec![0; len]),
        (0..150_000_usize).prop_map(|len| noise(9, len)),
    ];
    (vec(part, 0..4), 0..5000_usize, vec(any::<(usize, u8)>(), 0..4)).prop_map(
        |(parts, cut, changes)| {
            let mut file = parts.concat();
            file.truncate(file.len().saturating_sub(cut));
            for (at, byte) in changes {
                let at = at % file.len().max(1);
                file.get_mut(at).into_iter().for_each(|old| *old = byte);
            }
            file
        },
    )
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn any_file_comes_back_from_any_offset_however_it_arrived(
        file in files(), step in 1000..100_000_usize, offset: usize,
    ) {
        for cutting in [Cutting::Auto, Cutting::Pages, Cutting::Content] {
            let (manifest, chunks) = ingest(&file, cutting, step);
            let offset = offset % (file.len() + 1);
            prop_assert!(manifest == ingest(&file, cutting, usize::MAX).0);
            prop_assert!(rebuild(manifest.clone(), &chunks, 0) == file);
            prop_assert!(rebuild(manifest, &chunks, offset as u64) == file[offset..]);
        }
    }

    #[test]
    fn any_range_of_a_file_takes_only_the_chunks_that_it_touches(
        parts in vec(files(), 1..8), ranges in vec((any::<usize>(), 1..70_000_usize), 8),
    ) {
        let file = parts.concat();
        prop_assume!(!file.is_empty());
        for cutting in [Cutting::Auto, Cutting::Pages, Cutting::Content] {
            let (manifest, chunks) = ingest(&file, cutting, usize::MAX);
            let index = Index::of(&manifest);
            for &(start, len) in &ranges {
                let start = start % file.len();
                let end = file.len().min(start + len);
                let window = index.window(&manifest, 0, start as u64..end as u64);
                let parts = window.render(&manifest, start as u64, |c| Some(chunks.get(&c.id)?));
                prop_assert!(Part::join(&parts.unwrap(), end - start) == file[start..end]);
                let longest = if cutting == Cutting::Pages { PAGE } else { 64 * 1024 } as u64;
                prop_assert!(start as u64 - window.span.start < longest);
                prop_assert!(window.span.end - (end as u64) < longest);
            }
        }
    }

    #[test]
    fn a_hole_is_cut_as_its_zeros_would_be(before in files(), hole in 0..900_000_u64, after in files()) {
        let whole = [&before[..], &vec![0; hole as usize], &after].concat();
        for cutting in [Cutting::Auto, Cutting::Pages, Cutting::Content] {
            let mut sparse = Ingest::default();
            let chunks = &mut Chunks::default();
            sparse.begin_file("f", Some(whole.len() as u64), cutting).unwrap();
            sparse.feed(&before, chunks).unwrap();
            sparse.feed_zeros(hole, chunks).unwrap();
            sparse.feed(&after, chunks).unwrap();
            prop_assert_eq!(sparse.end_file(chunks).unwrap(), *blake3::hash(&whole).as_bytes());
            prop_assert!(sparse.finish().unwrap().0 == ingest(&whole, cutting, usize::MAX).0);
        }
    }

    #[test]
    fn a_record_with_any_damage_is_refused(at: usize, flip in 1..=255_u8) {
        let mut bytes = working_set(&noise(1, 9 * PAGE), &[7, 2, 3]).to_record().to_vec();
        prop_assert_eq!(WorkingSet::from_record(&bytes).unwrap().pages(), 3);
        let at = at % bytes.len();
        prop_assert!(WorkingSet::from_record(&bytes[..at]).is_err());
        bytes[at] ^= flip;
        prop_assert!(WorkingSet::from_record(&bytes).is_err());
    }

    #[test]
    fn a_manifest_decodes_to_itself_or_not_at_all(
        child in files(), parent in files(), at: usize, flip in 1..=255_u8,
    ) {
        let [child, parent] = [child, parent].map(|file| ingest(&file, Cutting::Auto, usize::MAX).0);
        let mut bytes = child.encode(Some(&parent));
        let id = child.id();
        let decode = |bytes: &[u8]| Manifest::decode(bytes, Some(&parent), &id);
        prop_assert!(decode(&bytes).as_ref() == Some(&child));
        let at = at % bytes.len();
        prop_assert!(decode(&bytes[..at]).is_none());
        bytes[at] ^= flip;
        prop_assert!(decode(&bytes).is_none_or(|decoded| decoded == child));
    }

    #[test]
    fn a_damaged_frame_yields_only_chunks_that_match_their_ids(at: usize, flip in 1..=255_u8) {
        let pages: Vec<_> = (0..8).map(|seed| noise(seed, 512).repeat(8)).collect();
        let frames = Batch::frames(pages.iter().map(|page| (ChunkId::of(page), page.clone().into())));
        let mut bytes = frames[0].bytes.to_vec();
        let known = HashSet::from_iter(&frames[0].ids);
        let at = at % bytes.len();
        bytes[at] ^= flip;
        if let Some((frame, chunks)) = Frame::verify(bytes.into()) {
            for (id, chunk) in frame.ids.iter().zip(chunks.0) {
                prop_assert_eq!(known.contains(id), pages.contains(&chunk.into()));
            }
        }
    }
}

#[test]
fn a_page_is_the_same_chunk_at_any_address_in_a_stream_and_in_flat_memory() {
    let pages: Vec<u64> = (1..600).collect();
    let reversed: Vec<u64> = pages.iter().rev().copied().collect();
    let flat: Vec<u8> = pages.iter().flat_map(|&page| noise(page, PAGE)).collect();
    assert!(new_bytes(&stream(1 << 30, &reversed), &stream(0, &pages)) < 6000);
    assert_eq!(new_bytes(&flat, &stream(0, &pages)), 0);
    assert_eq!(new_bytes(&vec![0; 1 << 22], &[]), 0);
}

#[test]
fn a_qcow2_image_has_the_pages_of_its_raw_disk() {
    let disk = noise(1, 64 * PAGE);
    let image = [b"QFI\xfb", &vec![0; 65_532][..], &disk, &[1; 24]].concat();
    assert_eq!(new_bytes(&image, &disk), PAGE + 24);
}

#[test]
fn zeros_past_the_limit_are_refused_at_once() {
    let mut ingest = Ingest::default();
    let chunks = &mut Chunks::default();
    ingest.begin_file("f", None, Cutting::Auto).unwrap();
    ingest.feed_zeros(1 << 40, chunks).unwrap();
    for count in [1, u64::MAX] {
        assert_eq!(ingest.feed_zeros(count, chunks).unwrap_err().fault(), Fault::Invalid);
    }
}

#[test]
fn a_working_set_keeps_its_order_and_tells_a_start_from_a_copy() {
    let file = noise(1, 100 * PAGE);
    let manifest = ingest(&file, Cutting::Pages, usize::MAX).0;
    let chunks = |set: &WorkingSet| set.chunks(&manifest, &Index::of(&manifest)).unwrap();
    let first = working_set(&file, &[90, 3, 4, 90, 100, 50]);
    assert_eq!(chunks(&first), [90, 3, 4, 50]);
    assert_eq!(chunks(&first.followed_by(&working_set(&file, &[7, 3]))), [90, 3, 4, 50, 7]);
    assert!(working_set(&file, &Vec::from_iter((0..100).step_by(5))).is_scattered());
    assert!(!working_set(&file, &Vec::from_iter((0..100).rev())).is_scattered());
}

#[test]
fn a_state_that_was_cut_in_another_way_is_the_same_and_takes_a_working_set() {
    let folder = tempfile::tempdir().unwrap();
    let file = noise(1, 64 * PAGE);
    let export = |cutting, pages: &[usize]| {
        let mut export = Export::begin(folder.path(), "a".parse()?, None)?;
        if !pages.is_empty() {
            export.set_working_set(working_set(&file, pages), "record");
        }
        export.add_file("f", Some(file.len() as u64), cutting, &file[..])?;
        export.finish().map(|exported| exported.added_bytes)
    };
    export(Cutting::Content, &[]).unwrap();
    let published = || fs::read(folder.path().join("states/a")).unwrap();
    let before = published();
    assert_eq!(export(Cutting::Auto, &[]).unwrap(), 0);
    export(Cutting::Pages, &[]).unwrap();
    assert_eq!(published(), before);
    assert!(export(Cutting::Pages, &[40, 2]).unwrap() > 2 * PAGE as u64);
    assert_eq!([&[40, 2][..], &[]].map(|pages| export(Cutting::Pages, pages).unwrap()), [0, 0]);
}

#[test]
fn an_unknown_format_survives_an_insertion() {
    let file = noise(1, 2_000_001);
    assert!(new_bytes(&[&file[..99_999], b"more", &file[99_999..]].concat(), &file) < 150_000);
}

#[test]
fn a_small_change_has_a_small_manifest() {
    let mut pages: Vec<u64> = (1..2000).collect();
    let parent = ingest(&stream(0, &pages), Cutting::Auto, 1 << 20).0;
    pages[1000] = 5000;
    let child = ingest(&stream(0, &pages), Cutting::Auto, 1 << 20).0;
    assert!(child.encode(Some(&parent)).len() < 200 && child.encode(None).len() > 30_000);
}

#[test]
fn a_name_is_never_a_path() {
    for name in
        ["", ".", "..", "../a", "a/b", "a\\b", "-a", "a b", "a\n", "a%2fb", &"a".repeat(129)]
    {
        assert!(name.parse::<StateName>().is_err(), "{name:?}");
    }
    for name in ["", ".", "..", "../a", "/a", "a\0"] {
        assert!(Ingest::default().begin_file(name, None, Cutting::Auto).is_err(), "{name:?}");
    }
}

#[test]
fn an_export_adds_only_what_is_new_and_a_long_line_of_parents_is_no_obstacle() {
    let folder = tempfile::tempdir().unwrap();
    let export = |number: u64, parent: Option<u64>, file: &[u8]| {
        let [name, parent] =
            [Some(number), parent].map(|n| Some(format!("s{}", n?).parse().unwrap()));
        let mut export = Export::begin(folder.path(), name.unwrap(), parent.as_ref())?;
        export.add_file("f", Some(file.len() as u64), Cutting::Auto, file)?;
        export.finish().map(|exported| exported.added_bytes)
    };
    let mut file = noise(0, 64 * PAGE);
    assert!(export(0, None, &file).unwrap() > file.len() as u64);
    for number in 1..40 {
        file[number as usize * PAGE] ^= 1;
        assert!(export(number, Some(number - 1), &file).unwrap() < 2 * PAGE as u64, "{number}");
    }
    assert_eq!(export(39, Some(38), &file).unwrap(), 0);
    assert_eq!(export(39, None, b"other").unwrap_err().fault(), Fault::Exists);
    assert_eq!(export(41, Some(40), &file).unwrap_err().fault(), Fault::NotFound);
    fs::write(folder.path().join("states/s39"), "torn").unwrap();
    assert_eq!(export(40, Some(39), &file).unwrap_err().fault(), Fault::Damaged);
}

#[test]
fn an_export_builds_on_no_damaged_pack_and_mends_a_state_once_that_is_deleted() {
    let folder = tempfile::tempdir().unwrap();
    let file = noise(0, 64 * PAGE);
    let export = |name: &str, file: &[u8]| {
        let mut export = Export::begin(folder.path(), name.parse()?, None)?;
        export.add_file("f", None, Cutting::Pages, file)?;
        export.finish().map(|exported| exported.added_bytes)
    };
    export("whole", &file).unwrap();
    export("half", &file[..32 * PAGE]).unwrap();
    let pack = fs::read_dir(folder.path().join("packs")).unwrap().next().unwrap().unwrap().path();
    let mut bytes = fs::read(&pack).unwrap();
    bytes[PAGE] ^= 1;
    fs::write(&pack, bytes).unwrap();
    assert!(export("new", &file).unwrap_err().to_string().contains("delete it"));

    fs::remove_file(pack).unwrap();
    let before = fs::read(folder.path().join("states/half")).unwrap();
    export("half", &file[..32 * PAGE]).unwrap();
    assert_ne!(fs::read(folder.path().join("states/half")).unwrap(), before);
}

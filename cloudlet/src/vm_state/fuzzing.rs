//! The formats of VM states, for [`crate::fuzzing`].

use std::{io::Write, sync::Arc};

use bytes::Bytes;
use foldhash::HashMap;

use super::{
    Cutting, Part, WorkingSet,
    format::{ChunkId, Frame, Index, Ingest, Locations, Manifest, Patch, Published, Windows, pack},
};

/// Any file comes back as it was, also by way of its encoded manifest. Each byte 255 stands for a
/// page's worth of the next, so that short inputs can be long streams.
pub fn qemu_streams(input: &[u8]) {
    let mut file = b"QEVM\0\0\0\x03".to_vec();
    for (number, piece) in input.split(|&byte| byte == 255).take(32).enumerate() {
        match piece {
            [filler, rest @ ..] if number > 0 => file.extend([&[*filler; 4096], rest].concat()),
            _ => file.extend(piece),
        }
    }
    let mut ingest = Ingest::default();
    let mut chunks = HashMap::<ChunkId, Vec<u8>>::default();
    ingest.begin_file("f", None, Cutting::Auto).expect("a first file");
    file.chunks(4099).try_for_each(|piece| ingest.feed(piece, &mut chunks)).expect("a small file");
    ingest.end_file(&mut chunks).expect("a small file");
    let manifest = ingest.finish().expect("an ended file").0;
    let manifest = Manifest::decode(&*manifest.encode(None), None, &manifest.id());
    let manifest = Arc::new(manifest.expect("a sound manifest"));
    let mut rebuilt = Vec::new();
    for window in Windows::new(manifest.clone(), 0) {
        for part in
            window.render(&manifest, 0, |chunk| Some(chunks.get(&chunk.id)?)).expect("all chunks")
        {
            match part {
                Part::Data(bytes) => rebuilt.extend(bytes),
                Part::Zeros(count) => rebuilt.resize(rebuilt.len() + count as usize, 0),
            }
        }
    }
    assert!(rebuilt == file);
}

fn sealed(input: &[u8]) -> Vec<u8> {
    [input, &xxhash_rust::xxh3::xxh3_64(input).to_le_bytes()].concat()
}

/// A manifest or a list of locations, before it is compressed, an exported state's file, or the
/// record of a working set.
pub fn manifests(input: &[u8]) {
    let packed = zstd::bulk::compress(input, 1).expect("room for the output");
    if let Some(manifest) = Manifest::decode_any(&*packed, None).map(Arc::new) {
        assert!(
            Manifest::decode(&*manifest.encode(None), None, &manifest.id()).as_ref()
                == Some(&manifest)
        );
        _ = Manifest::decode_any(&*packed, Some(&manifest));
        for window in Windows::new(manifest.clone(), 0).take(2) {
            _ = window.render(&manifest, 0, |_| Some(&[0; 4096]));
        }
        let middle = manifest.files[0].size / 2;
        let window = Index::of(&manifest).window(&manifest, 0, middle..middle + 9999);
        assert!(window.span.start <= middle && middle <= window.span.end);
        _ = window.render(&manifest, middle, |_| Some(&[0; 4096]));
    }
    if let Some(locations) = Locations::decode(&packed, 2) {
        assert_eq!(Locations::decode(&locations.encode(), 2), Some(locations));
    }
    if let Ok(set) =
        WorkingSet::from_record(&[b"cloudlet working set 1\n", &*sealed(input)].concat())
    {
        assert!(set.followed_by(&set).pages() <= set.pages());
        _ = (set.is_scattered(), set.pages_in("f", None));
    }
    let file = [b"cloudlet state 1\n", &*sealed(input)].concat();
    _ = Published::from_file(&file, &"a".parse().expect("a valid name"));
}

/// A frame, a patch, or the table of a pack.
pub fn packs(input: &[u8]) {
    let bytes = Bytes::copy_from_slice(input);
    if let Some((frame, chunks)) = Frame::verify(bytes.clone()) {
        assert_eq!(frame.ids, chunks.ids());
    }
    _ = Patch::parse(&bytes).map(|patch| patch.apply(std::slice::from_ref(&bytes)));

    let mut file = tempfile::tempfile().expect("a file");
    let table = sealed(input);
    file.write_all(&[input, &table, &(table.len() as u32).to_le_bytes()].concat())
        .expect("room for a file");
    pack::read_table(&file).into_iter().flatten().for_each(|frame| _ = frame.read(&file));
}

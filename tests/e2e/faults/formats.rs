//! What earlier releases have stored, and what they have promised in their .proto files.
//!
//! Nothing in `tests/fixtures` may ever change. A new format gets a folder beside the old.

use prost::Message;
use prost_types::{DescriptorProto, EnumDescriptorProto, FileDescriptorSet};

use super::*;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/fixtures");

/// Nothing listens there, so whatever is served comes from the folder.
const ORIGIN: &str = "--origin=http://127.0.0.1:1";

async fn unpacked(name: &str) -> Site {
    let site = Site::before("http://127.0.0.1:1");
    let archive = format!("{FIXTURES}/1/{name}.tar.gz");
    assert!(
        std::process::Command::new("tar")
            .args(["-xzf", &archive])
            .current_dir(site.dir())
            .status()
            .unwrap()
            .success()
    );
    site
}

#[tokio::test]
async fn a_data_folder_of_format_1_opens_whole() {
    let site = unpacked("stored").await;
    let node = site.bare("a", &[ORIGIN]).await;
    for (path, size) in [("/small", 100), ("/pinned", 100), ("/large", 1_200_000)] {
        let got = node.get(Door::Http1, path, &[]).await;
        assert_eq!(got.source(), "local", "{path}");
        assert!(got.bytes().await.unwrap() == content(0, size));
    }
    for (language, seed) in [("de", 1), ("fr", 2)] {
        let got = node.get(Door::Http1, "/varies", &[("accept-language", language)]).await;
        assert!(got.bytes().await.unwrap() == content(seed, 100));
    }
    assert_eq!(node.get(Door::Http1, "/purged", &[]).await.status, 502);
    assert!(
        node.admin("/api/v1/explain?url=/pinned", &[])
            .await
            .text()
            .await
            .contains(r#""pinned":true"#)
    );
    pull(&node, "pushed", &content(3, 100_000)).await.unwrap();
    let ledger =
        report(site.dir(), &format!("ledger --json --cloudlet {}", node.process.addresses().grpc))
            .await
            .1;
    assert_eq!(ledger["total"]["earned"], 100);
}

#[tokio::test]
async fn an_export_and_receipts_of_format_1_are_read() {
    let site = unpacked("stored").await;
    let export = site.dir().join("export");
    let origin = Origin::new(move |request| {
        let file = fs::read(export.join(&request.uri().path()[1..])).unwrap();
        let range = request.headers().get("range").and_then(cloudlet_core::ByteRange::parse);
        let Some(part) = range.and_then(|range| range.within(file.len() as u64)) else {
            return fresh().sized(file);
        };
        let head = fresh().status(206).header(
            "content-range",
            format!("bytes {}-{}/{}", part.start, part.end - 1, file.len()),
        );
        head.sized(file[part.start as usize..part.end as usize].to_vec())
    })
    .await;
    let node = site.bare("new", &[&format!("--vm-origin={}", origin.url)]).await;
    let base = content(4, 40_960);
    pull(&node, "base", &base).await.unwrap();
    pull(&node, "child", &[&base[..5000], b"changed", &base[5007..]].concat()).await.unwrap();

    let (status, settlement) =
        report(site.dir(), "ledger verify receipts.jsonl --keys keys.txt --json").await;
    assert_eq!((status, &settlement["owed"]["a"]["rebate"]), (0, &100.into()));
}

#[tokio::test]
async fn a_newer_format_is_refused_and_left_untouched() {
    let site = unpacked("stored").await;
    fs::write(site.dir().join("a/FORMAT"), "2\n").unwrap();
    let newer = site.dir().join("export/states/base");
    fs::write(&newer, [b"cloudlet state 2\n", &fs::read(&newer).unwrap()[17..]].concat()).unwrap();
    let contents = || {
        Vec::from_iter(
            files_below(site.dir()).into_iter().map(|file| (fs::read(&file).unwrap(), file)),
        )
    };
    let before = contents();
    for (line, cause) in [
        ("serve --data-dir a", "has format \"2\""),
        ("vm export base keys.txt --to export", "later version"),
    ] {
        let (status, _, error) = run(site.dir(), line).await;
        assert!(status != 0 && error.contains(cause), "{error}");
    }
    assert!(contents() == before);
}

/// Every method, field and value that a program can have been written against.
fn promises(descriptors: &[u8]) -> Vec<String> {
    let values = |all: &[EnumDescriptorProto], scope: &str| -> Vec<String> {
        all.iter()
            .flat_map(|one| {
                one.value.iter().map(move |value| format!("{scope}.{} {value:?}", one.name()))
            })
            .collect()
    };
    let mut promises = Vec::new();
    let mut messages = Vec::<(String, DescriptorProto)>::new();
    for file in FileDescriptorSet::decode(descriptors).unwrap().file {
        let package = file.package().to_owned();
        for service in &file.service {
            let methods = service.method.iter().map(|m| {
                (
                    m.name(),
                    m.input_type(),
                    m.output_type(),
                    m.client_streaming(),
                    m.server_streaming(),
                )
            });
            promises
                .extend(methods.map(|method| format!("{package}.{} {method:?}", service.name())));
        }
        promises.extend(values(&file.enum_type, &package));
        messages.extend(file.message_type.into_iter().map(|message| (package.clone(), message)));
    }
    while let Some((scope, message)) = messages.pop() {
        let scope = format!("{scope}.{}", message.name());
        for field in &message.field {
            let oneof = field.oneof_index.map(|at| message.oneof_decl[at as usize].name());
            let shape = (
                field.name(),
                field.number(),
                field.label(),
                field.r#type(),
                field.type_name(),
                oneof,
            );
            promises.push(format!("{scope} {shape:?}"));
        }
        promises.extend(values(&message.enum_type, &scope));
        messages.extend(message.nested_type.into_iter().map(|nested| (scope.clone(), nested)));
    }
    promises
}

#[test]
fn the_proto_files_keep_all_that_they_have_promised() {
    let compile = |folder: &str| {
        let files = files_below(&Path::new(folder).join("cloudlet"));
        promises(&protox::compile(files, [folder]).unwrap().encode_to_vec())
    };
    let then = compile(&format!("{FIXTURES}/1/proto"));
    let now = compile(&format!("{FIXTURES}/../../proto"));
    let broken: Vec<_> = then.iter().filter(|promise| !now.contains(promise)).collect();
    assert!(then.len() > 200 && broken.is_empty(), "{broken:#?}");
}

#[tokio::test]
async fn copies_that_version_0_1_0_may_have_fetched_for_a_user_reach_nobody_else() {
    let site = unpacked("personal").await;
    let node = site.bare("a", &[ORIGIN, "--consistency=push"]).await;
    let status = async |door, path| match door {
        Door::Grpc if node.grpc_get(node.request(path, &[])).await.is_err() => 502,
        _ => node.get(door, path, &[]).await.status,
    };
    for (path, wanted) in [
        ("/cookie/date", 502),
        ("/tenant/date", 502),
        ("/tenant/etag", 502),
        ("/cookie/max-age", 502),
        ("/anyone/part", 502),
        ("/cookie/public", 200),
        ("/anyone/max-age", 200),
    ] {
        for door in DOORS {
            assert_eq!(status(door, path).await, wanted, "{path} {door:?}");
        }
    }
    let browser = [("accept-encoding", "gzip, deflate, br, zstd")];
    assert_eq!(node.get(Door::Http1, "/anyone/varies", &browser).await.source(), "local");
}

use std::io::Write;

use super::*;

const CLEAN: &str = "time,client,key,size\n0,7,1,100\n1,,2,0\n";

fn load(content: &[u8]) -> Result<Vec<(u64, u64, u64)>, String> {
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(dir.path().join("t"), content).unwrap();
    let rows = read(&dir.path().join("t"))
        .map_err(|e| e.to_string().split_once("/t:").unwrap().1.to_owned())?;
    Ok(rows.requests.iter().map(|row| (row.client, row.object.key, row.object.size)).collect())
}

#[test]
fn a_trace_reads_the_same_however_it_was_saved() {
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(CLEAN.as_bytes()).unwrap();
    for saved in [
        CLEAN.into(),
        gzip.finish().unwrap(),
        zstd::encode_all(CLEAN.as_bytes(), 1).unwrap(),
        format!("\u{feff}{}", CLEAN.replace('\n', "\r\n")).into(),
        CLEAN.replace('\n', "\r").trim_end().into(),
        format!("\u{feff}{}", CLEAN.replace(',', "\t"))
            .encode_utf16()
            .flat_map(u16::to_be_bytes)
            .collect(),
        "Requests, July\n\n Size ;\"KEY\";Client;\n100,00;\"1\";7;\n;;;\n\n0;2\n".into(),
    ] {
        assert_eq!(load(&saved).unwrap(), [(7, 1, 100), (1, 2, 0)], "{saved:?}");
    }
}

#[test]
fn keys_may_be_text_and_only_they_are_required() {
    let rows = load(b"key\n\"/a,b\"\n/caf\xe9\n\"/a,b\"\n").unwrap();
    assert_eq!(rows, [(0, 1 << 63, 1), (1, (1 << 63) + 1, 1), (2, 1 << 63, 1)]);
    let rows = load(b"time, key\n0, 7\n0, \"7\"\n0, 007\n").unwrap();
    assert_eq!(rows.iter().map(|row| row.1).collect::<Vec<_>>(), [7, 7, 1 << 63]);
}

#[test]
fn a_bad_row_is_named_by_its_line() {
    for (content, message) in [
        ("key,size\r\n\r\n1,big\r\n", "3: the size \"big\" is not"),
        ("key;size\n1;1.000\n", "2: the size \"1.000\" is not"),
        ("key,size\n1,1,713\n", "2: the row has 3 fields and the header 2"),
        ("key,size\n,5\n", "2: the row has no key"),
        ("key,size\n1\n", "2: the row has no size"),
        ("key,size\n", "2: the trace has no rows"),
        ("1,2,3\n", "1: found neither"),
    ] {
        let error = load(content.as_bytes()).unwrap_err();
        assert!(error.starts_with(message), "{error}");
    }
    let packed = zstd::encode_all(CLEAN.as_bytes(), 1).unwrap();
    assert!(load(&packed[..packed.len() - 4]).is_err());
}

#[test]
fn an_access_log_gives_its_successful_gets_and_counts_what_it_cannot_read() {
    let log = r#"GET /cut-off-by-rotation HTTP/1.1" 200 5
10.0.0.1 - - [01/Jul/1995:00:00:01 -0400] "GET /a?key HTTP/1.0" 200 100
::1 - ann b [01/Jul/1995:00:00:02 -0400] "GET /b\"c HTTP/2.0" 200 - "-" "agent [x] \"1\" 404 7"

10.0.0.1 - - [01/Jul/1995:00:00:03 -0400] "GET /a?key HTTP/1.0" 200 37
10.0.0.1 - - [01/Jul/1995:00:00:04 -0400] "POST /a HTTP/1.0" 200 1
10.0.0.1 - - [01/Jul/1995:00:00:05 -0400] "GET /a?key HTTP/1.0" 304 0
10.0.0.1 - - [01/Jul/1995:00:00:06 -0400] "\x16\x03" 400 0
10.0.0.1 - - [01/Jul/1995:00:00:07 -0400] "GET /a
::1 - - [01/Jul/1995:00:00:08 -0400] "GET /a?key" 200 100
shop.test:80 10.0.0.1 - - [01/Jul/1995:00:00:09 -0400] "GET /a?key HTTP/1.1" 200 9
"#;
    assert_eq!(
        load(log.as_bytes()).unwrap(),
        [(0, 0, 100), (1, 1, 0), (0, 0, 100), (1, 0, 100), (0, 2, 9)]
    );

    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, log).unwrap();
    let left_out = read(file.path()).unwrap().left_out;
    assert_eq!(
        (left_out.unreadable, left_out.first_unreadable, left_out.other_requests),
        (2, Some(1), 3)
    );
}

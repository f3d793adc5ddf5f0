//! Reads request traces from CSV files, as people and spreadsheets really save them.

use std::{
    collections::HashMap,
    fs::File,
    io::{self, BufRead, BufReader, Read},
    path::Path,
};

use csv::{ByteRecord, ReaderBuilder, Trim};
use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::{
    Error,
    content::Object,
    workload::{Demand, MAX_REQUESTS},
};

/// How many lines may come before the header, and how long any line may be.
const MAX_PREAMBLE: u64 = 50;
const MAX_LINE: u64 = 1 << 20;

pub(crate) fn read(path: &Path) -> Result<Vec<Demand>, Error> {
    let lines = open(path).map_err(|cause| Error::new(path.display(), cause))?;
    parse(lines).map_err(|(line, cause)| Error::new(format!("{}:{line}", path.display()), cause))
}

/// Undoes compression and encoding, as the file's first bytes reveal them.
fn open(path: &Path) -> io::Result<Lines<impl BufRead + use<>>> {
    let mut file = BufReader::new(File::open(path)?);
    let plain: Box<dyn Read> = match file.fill_buf()? {
        [0x1f, 0x8b, ..] => Box::new(flate2::bufread::MultiGzDecoder::new(file)),
        [0x28, 0xb5, 0x2f, 0xfd, ..] => Box::new(zstd::Decoder::with_buffer(file)?),
        _ => Box::new(file),
    };
    let text = DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(plain);
    Ok(Lines { text: BufReader::new(text), number: 0, line: Vec::new() })
}

/// A line's number, and what is wrong with it.
type Fault = (u64, String);

/// Lines that end in LF, CRLF or CR.
struct Lines<R> {
    text: R,
    number: u64,
    line: Vec<u8>,
}

impl<R: BufRead> Lines<R> {
    fn next(&mut self) -> Result<Option<&[u8]>, Fault> {
        self.number += 1;
        self.line.clear();
        match self.read() {
            Ok(_) if self.line.len() as u64 > MAX_LINE => {
                Err((self.number, "the line is longer than 1 MiB".into()))
            }
            Ok(ended) => Ok((ended || !self.line.is_empty()).then_some(&self.line)),
            Err(cause) => Err((self.number, cause.to_string())),
        }
    }

    /// True if the line has an ending.
    fn read(&mut self) -> io::Result<bool> {
        while self.line.len() as u64 <= MAX_LINE {
            let buffer = self.text.fill_buf()?;
            let end = buffer.iter().position(|byte| matches!(byte, b'\n' | b'\r'));
            let (len, ending) = (end.unwrap_or(buffer.len()), end.map(|end| buffer[end]));
            self.line.extend_from_slice(&buffer[..len]);
            self.text.consume(len + usize::from(end.is_some()));
            if ending == Some(b'\r') && self.text.fill_buf()?.first() == Some(&b'\n') {
                self.text.consume(1);
            }
            if ending.is_some() || len == 0 {
                return Ok(ending.is_some());
            }
        }
        Ok(false)
    }
}

/// Splits lines into fields.
struct Splitter {
    delimiter: u8,
    fields: ByteRecord,
}

impl Splitter {
    fn split(&mut self, line: &[u8]) -> &ByteRecord {
        self.fields.clear();
        if line.contains(&b'"') {
            let mut reader = ReaderBuilder::new();
            reader
                .delimiter(self.delimiter)
                .has_headers(false)
                .trim(Trim::All)
                .buffer_capacity(line.len());
            _ = reader.from_reader(line).read_byte_record(&mut self.fields);
        } else {
            self.fields.extend(line.split(|&byte| byte == self.delimiter).map(<[u8]>::trim_ascii));
        }
        &self.fields
    }
}

struct Columns {
    key: usize,
    client: Option<usize>,
    size: Option<usize>,
    count: usize,
}

/// Finds the header: the first line with a column `key`, under any of the usual delimiters.
fn header(lines: &mut Lines<impl BufRead>) -> Result<(Splitter, Columns), Fault> {
    while lines.number < MAX_PREAMBLE
        && let Some(line) = lines.next()?
    {
        for delimiter in *b",;\t|" {
            let mut splitter = Splitter { delimiter, fields: ByteRecord::new() };
            let names = splitter.split(line);
            let column = |name: &str| {
                names.iter().position(|field| field.eq_ignore_ascii_case(name.as_bytes()))
            };
            if let Some(key) = column("key") {
                let columns = Columns {
                    key,
                    client: column("client"),
                    size: column("size"),
                    count: names.len(),
                };
                return Ok((splitter, columns));
            }
        }
    }
    Err((1, "found no header such as time,client,key,size; is this a CSV file in UTF-8?".into()))
}

fn parse(mut lines: Lines<impl BufRead>) -> Result<Vec<Demand>, Fault> {
    let (mut splitter, columns) = header(&mut lines)?;
    let (mut requests, mut keys, mut clients) =
        (Vec::new(), Numbering::default(), Numbering::default());
    while let Some(line) = lines.next()? {
        let row = splitter.split(line);
        if row.iter().all(<[u8]>::is_empty) {
            continue;
        }
        let mut demand = || {
            if row.iter().skip(columns.count).any(|field| !field.is_empty()) {
                return Err(format!(
                    "the row has {} fields and the header {}",
                    row.len(),
                    columns.count
                ));
            }
            let field = |column: usize| row.get(column).filter(|field| !field.is_empty());
            let key = keys.number(field(columns.key).ok_or("the row has no key")?);
            let size = match columns.size {
                Some(column) => size(field(column).ok_or("the row has no size")?)?,
                None => 1,
            };
            let client = columns.client.and_then(field).map(|client| clients.number(client));
            if requests.len() == MAX_REQUESTS {
                return Err(format!("a trace has at most {MAX_REQUESTS} requests"));
            }
            Ok(Demand {
                client: client.unwrap_or(requests.len() as u64),
                object: Object { key, size },
            })
        };
        let demand = demand().map_err(|cause| (lines.number, cause))?;
        requests.push(demand);
    }
    if requests.is_empty() {
        return Err((lines.number, "the trace has no requests".into()));
    }
    Ok(requests)
}

fn size(field: &[u8]) -> Result<u64, String> {
    whole_number(field).filter(|&size| size <= Object::MAX_SIZE).ok_or_else(|| {
        let shown: String = String::from_utf8_lossy(field).chars().take(40).collect();
        format!("the size {shown:?} is not a whole number of bytes up to 1 TiB, without separators")
    })
}

/// Reads `12`, and the `12.0` or `12,00` that a spreadsheet makes of it. `12.000` may mean twelve
/// thousand, and is not read.
fn whole_number(field: &[u8]) -> Option<u64> {
    let text = str::from_utf8(field).ok()?;
    [".0", ".00", ",0", ",00", ""].iter().find_map(|zeros| text.strip_suffix(zeros)?.parse().ok())
}

/// Numbers keys or clients. A number stays itself, and any other name gets one out of their way.
#[derive(Default)]
struct Numbering(HashMap<Vec<u8>, u64>);

impl Numbering {
    const FIRST: u64 = 1 << 63;

    fn number(&mut self, name: &[u8]) -> u64 {
        let known = whole_number(name).filter(|&number| number < Self::FIRST);
        known.or_else(|| self.0.get(name).copied()).unwrap_or_else(|| {
            let number = Self::FIRST + self.0.len() as u64;
            self.0.insert(name.into(), number);
            number
        })
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    const CLEAN: &str = "time,client,key,size\n0,7,1,100\n1,,2,0\n";

    fn load(content: &[u8]) -> Result<Vec<(u64, u64, u64)>, String> {
        let dir = tempfile::tempdir().unwrap();
        std::fs::write(dir.path().join("t"), content).unwrap();
        let rows = read(&dir.path().join("t"))
            .map_err(|e| e.to_string().split_once("/t:").unwrap().1.to_owned())?;
        Ok(rows.iter().map(|row| (row.client, row.object.key, row.object.size)).collect())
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
    }

    #[test]
    fn a_bad_row_is_named_by_its_line() {
        for (content, message) in [
            ("key,size\r\n\r\n1,big\r\n", "3: the size \"big\" is not"),
            ("key;size\n1;1.000\n", "2: the size \"1.000\" is not"),
            ("key,size\n1,1,713\n", "2: the row has 3 fields and the header 2"),
            ("key,size\n,5\n", "2: the row has no key"),
            ("key,size\n1\n", "2: the row has no size"),
            ("key,size\n", "2: the trace has no requests"),
            ("1,2,3\n", "1: found no header"),
        ] {
            let error = load(content.as_bytes()).unwrap_err();
            assert!(error.starts_with(message), "{error}");
        }
        let packed = zstd::encode_all(CLEAN.as_bytes(), 1).unwrap();
        assert!(load(&packed[..packed.len() - 4]).is_err());
    }
}

//! Traces in CSV, as people and spreadsheets really save them.

use super::{
    Numbering,
    lines::{Fault, Lines},
};
use crate::{
    Workload,
    content::Object,
    workload::{Demand, LeftOut, MAX_REQUESTS},
};

/// A key that is a number stays itself. Any other gets one from here on, out of their way.
const FIRST_NAMED: u64 = 1 << 63;

/// The fields of a line, trimmed and without their quotes.
fn split(line: &[u8], delimiter: u8) -> Vec<&[u8]> {
    let mut quoted = false;
    let separates = |&byte: &u8| {
        quoted ^= byte == b'"';
        byte == delimiter && !quoted
    };
    let bare = |field| match <[u8]>::trim_ascii(field) {
        [b'"', inner @ .., b'"'] => inner.trim_ascii(),
        field => field,
    };
    line.split(separates).map(bare).collect()
}

struct Columns {
    key: usize,
    client: Option<usize>,
    size: Option<usize>,
    count: usize,
}

/// Where the columns are, and how they are separated.
pub(super) struct Header(u8, Columns);

impl Header {
    /// A header is a line with a column `key`, under any of the usual delimiters.
    pub(super) fn parse(line: &[u8]) -> Option<Self> {
        b",;\t|".iter().find_map(|&delimiter| {
            let names = split(line, delimiter);
            let column = |name: &str| {
                names.iter().position(|field| field.eq_ignore_ascii_case(name.as_bytes()))
            };
            let columns = Columns {
                key: column("key")?,
                client: column("client"),
                size: ["size", "size (bytes)", "size_bytes", "bytes"].into_iter().find_map(column),
                count: names.len(),
            };
            Some(Self(delimiter, columns))
        })
    }
}

pub(super) fn rows(
    Header(delimiter, columns): Header,
    mut lines: Lines,
) -> Result<Workload, Fault> {
    let (mut requests, mut keys, mut clients) =
        (Vec::new(), Numbering::default(), Numbering::default());
    while let Some(line) = lines.next()? {
        let row = split(line, delimiter);
        if row.iter().all(|field| field.is_empty()) {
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
            let field = |column: usize| row.get(column).copied().filter(|field| !field.is_empty());
            let key = field(columns.key).ok_or("the row has no key")?;
            let key = plain_number(key)
                .filter(|&key| key < FIRST_NAMED)
                .unwrap_or_else(|| FIRST_NAMED + keys.number(key));
            let size = match columns.size {
                Some(column) => size(field(column).ok_or("the row has no size")?)?,
                None => 1,
            };
            let client = columns
                .client
                .and_then(field)
                .map(|client| whole_number(client).unwrap_or_else(|| clients.number(client)));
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
    Ok(Workload {
        requests,
        left_out: LeftOut { sizes: columns.size.is_none(), ..LeftOut::default() },
    })
}

fn size(field: &[u8]) -> Result<u64, String> {
    whole_number(field).filter(|&size| size <= Object::MAX_SIZE).ok_or_else(|| {
        let shown: String = String::from_utf8_lossy(field).chars().take(40).collect();
        format!("the size {shown:?} is not a whole number of bytes up to 1 TiB, without separators")
    })
}

/// A number in its one plain spelling. As keys, `007` and `7` differ.
fn plain_number(field: &[u8]) -> Option<u64> {
    let text =
        str::from_utf8(field).ok().filter(|text| *text == "0" || !text.starts_with(['0', '+']))?;
    text.parse().ok()
}

/// Reads `12`, and the `12.0` or `12,00` that a spreadsheet makes of it. `12.000` may mean twelve
/// thousand, and is not read.
fn whole_number(field: &[u8]) -> Option<u64> {
    let text = str::from_utf8(field).ok()?;
    [".0", ".00", ",0", ",00", ""].iter().find_map(|zeros| text.strip_suffix(zeros)?.parse().ok())
}

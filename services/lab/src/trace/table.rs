//! Traces in CSV, as people and spreadsheets really save them.

use super::{
    Contact, Numbering, Trace,
    lines::{Fault, Lines},
};
use crate::{
    content::Object,
    demand::{Demand, LeftOut, MAX_REQUESTS},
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
    time: Option<usize>,
    /// With a person for the key: the start, the end, and the other person.
    contact: [Option<usize>; 3],
    client: Option<usize>,
    size: Option<usize>,
    count: usize,
}

/// Where the columns are, and how they are separated.
pub(super) struct Header(u8, Columns);

impl Header {
    /// A header is a line with a column `key`, under any of the usual delimiters.
    pub(super) fn parse(line: &[u8]) -> Option<Self> {
        Self::with_key(line, "key")
    }

    pub(super) fn with_key(line: &[u8], key: &str) -> Option<Self> {
        b",;\t|".iter().find_map(|&delimiter| {
            let names = split(line, delimiter);
            let column = |name: &str| {
                names.iter().position(|field| field.eq_ignore_ascii_case(name.as_bytes()))
            };
            let columns = Columns {
                key: column(key)?,
                contact: ["start", "end", "b"].map(column),
                time: ["time", "timestamp", "time (s)"].into_iter().find_map(column),
                client: column("client"),
                size: ["size", "size (bytes)", "size_bytes", "bytes"].into_iter().find_map(column),
                count: names.len(),
            };
            Some(Self(delimiter, columns))
        })
    }
}

/// The fields of one row.
struct Row<'a>(Vec<&'a [u8]>);

impl Row<'_> {
    fn get(&self, column: usize) -> Option<&[u8]> {
        self.0.get(column).copied().filter(|field| !field.is_empty())
    }
}

impl Header {
    /// Has `read` make something of each row that is not blank, given the row's key.
    fn rows<T>(
        &self,
        mut lines: Lines,
        mut read: impl FnMut(&Row, &[u8]) -> Result<T, String>,
    ) -> Result<Vec<T>, Fault> {
        let Self(delimiter, columns) = self;
        let mut rows = Vec::new();
        while let Some(line) = lines.next()? {
            let row = Row(split(line, *delimiter));
            let Some(last) = row.0.iter().rposition(|field| !field.is_empty()) else { continue };
            let item = match row.get(columns.key) {
                _ if last >= columns.count => Err(format!(
                    "the row has {} fields and the header {}",
                    row.0.len(),
                    columns.count
                )),
                _ if rows.len() == MAX_REQUESTS => {
                    Err(format!("a trace has at most {MAX_REQUESTS} rows"))
                }
                None => Err("the row has no key".into()),
                Some(key) => read(&row, key),
            };
            rows.push(item.map_err(|cause| (lines.number, cause))?);
        }
        if rows.is_empty() { Err((lines.number, "the trace has no rows".into())) } else { Ok(rows) }
    }

    pub(super) fn requests(self, lines: Lines) -> Result<Trace, Fault> {
        let columns = &self.1;
        let mut keys = Numbering::default();
        let mut clients = Numbering::default();
        let mut count = 0;
        let requests = self.rows(lines, |row, key| {
            let key = plain_number(key)
                .filter(|&key| key < FIRST_NAMED)
                .unwrap_or_else(|| FIRST_NAMED + keys.number(key));
            let size = match columns.size {
                Some(column) => size(row.get(column).ok_or("the row has no size")?)?,
                None => 1,
            };
            let client = (columns.client.and_then(|column| row.get(column)))
                .map(|client| whole_number(client).unwrap_or_else(|| clients.number(client)));
            count += 1;
            Ok(Demand { client: client.unwrap_or(count - 1), object: Object { key, size } })
        })?;
        let left_out = LeftOut { sizes: columns.size.is_none(), ..LeftOut::default() };
        Ok(Trace { requests, left_out })
    }

    /// Each row's time in seconds, and its key, numbered from 0.
    pub(super) fn updates(self, lines: Lines) -> Result<Vec<(f64, usize)>, Fault> {
        let column = self.1.time.ok_or((lines.number, "the header has no column `time`".into()))?;
        let mut keys = Numbering::default();
        self.rows(lines, |row, key| {
            Ok((seconds(row.get(column).ok_or("the row has no time")?)?, keys.number(key) as usize))
        })
    }

    pub(super) fn contacts(self, lines: Lines) -> Result<Vec<Contact>, Fault> {
        let [Some(start), Some(end), Some(other)] = self.1.contact else {
            return Err((lines.number, "the header needs the columns start, end, a and b".into()));
        };
        let mut people = Numbering::default();
        self.rows(lines, |row, one| {
            let field = |column| row.get(column).ok_or("the row lacks a field");
            let start = seconds(field(start)?)?;
            let end = seconds(field(end)?)?;
            let people = [one, field(other)?].map(|name| people.number(name) as usize);
            (start <= end)
                .then_some(Contact { start, end, people })
                .ok_or("the contact ends before it starts".into())
        })
    }
}

/// Reads `1.5`, and `1,5`. `1,500` may mean either one and a half or 1500, and is not read.
fn seconds(field: &[u8]) -> Result<f64, String> {
    let text = String::from_utf8_lossy(field);
    let is_ambiguous = text.rsplit_once(',').is_some_and(|(_, decimals)| decimals.len() == 3);
    let time = text.replace(',', ".").parse().ok().filter(|time: &f64| time.abs() < 1e12);
    time.filter(|_| !is_ambiguous).ok_or_else(|| {
        let shown: String = text.chars().take(40).collect();
        format!("the time {shown:?} is not a number of seconds, without separators")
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

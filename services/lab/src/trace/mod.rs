//! Reads traces: CSV files of requests or updates, and web servers' access logs.

mod access_log;
mod lines;
mod table;
#[cfg(test)]
mod tests;

use std::path::Path;

use foldhash::HashMap;

use self::{
    access_log::Log,
    lines::{Fault, Lines},
    table::Header,
};
use crate::{
    Error,
    demand::{Demand, LeftOut},
};

/// How many lines may come before the first that shows what kind of file it is.
const MAX_PREAMBLE: u64 = 1000;

/// The requests of a file, in its order.
pub(crate) struct Trace {
    pub(crate) requests: Vec<Demand>,
    pub(crate) left_out: LeftOut,
}

/// Two people in touch, from one second to another.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Contact {
    pub(crate) start: f64,
    pub(crate) end: f64,
    pub(crate) people: [usize; 2],
}

pub(crate) fn read(path: &Path) -> Result<Trace, Error> {
    read_with(path, parse)
}

/// Each update's time in seconds, and its object, numbered from 0.
pub(crate) fn read_updates(path: &Path) -> Result<Vec<(f64, usize)>, Error> {
    read_table(path, "key", "time,key", Header::updates)
}

pub(crate) fn read_contacts(path: &Path) -> Result<Vec<Contact>, Error> {
    read_table(path, "a", "start,end,a,b", Header::contacts)
}

/// Has `read` take the rows below the first line that has the column `key`.
fn read_table<T>(
    path: &Path,
    key: &str,
    example: &str,
    read: fn(Header, Lines) -> Result<T, Fault>,
) -> Result<T, Error> {
    read_with(path, |mut lines| {
        while lines.number < MAX_PREAMBLE
            && let Some(line) = lines.next()?
        {
            if let Some(header) = Header::with_key(line, key) {
                return read(header, lines);
            }
        }
        Err((1, format!("found no CSV header such as {example}")))
    })
}

fn read_with<T>(path: &Path, parse: impl FnOnce(Lines) -> Result<T, Fault>) -> Result<T, Error> {
    let lines = lines::open(path).map_err(|cause| Error::new(path.display(), cause))?;
    parse(lines).map_err(|(line, cause)| Error::new(format!("{}:{line}", path.display()), cause))
}

fn parse(mut lines: Lines) -> Result<Trace, Fault> {
    let mut log = Log::default();
    while let number = lines.number + 1
        && number <= MAX_PREAMBLE
        && let Some(line) = lines.next()?
    {
        if log.add(number, line) {
            return log.read_on(lines);
        }
        if let Some(header) = Header::parse(line) {
            return header.requests(lines);
        }
    }
    let cause =
        "found neither a CSV header such as time,client,key,size, nor a line of an access log";
    Err((1, cause.into()))
}

/// Numbers names from 0, in the order in which they first appear.
#[derive(Default)]
struct Numbering(HashMap<Vec<u8>, u64>);

impl Numbering {
    fn number(&mut self, name: &[u8]) -> u64 {
        self.0.get(name).copied().unwrap_or_else(|| {
            let number = self.0.len() as u64;
            self.0.insert(name.into(), number);
            number
        })
    }
}

//! Access logs in the common and combined formats of nginx and Apache.

use foldhash::HashMap;

use super::{
    Numbering, Trace,
    lines::{Fault, Lines},
};
use crate::{
    content::Object,
    demand::{Demand, LeftOut, MAX_REQUESTS},
};

#[derive(Default)]
pub(super) struct Log {
    requests: Vec<Demand>,
    keys: Numbering,
    clients: Numbering,
    left_out: LeftOut,
}

/// `[SERVER:PORT] CLIENT IDENT USER [TIME] "REQUEST" STATUS SIZE`, and anything after that.
struct Line<'a> {
    server: &'a str,
    client: &'a str,
    request: &'a str,
    status: u16,
    size: u64,
}

impl<'a> Line<'a> {
    fn parse(line: &'a str) -> Option<Self> {
        let (who, rest) = line.split_once(" [")?;
        let (_, rest) = rest.split_once("] \"")?;
        let mut quotes = rest.match_indices("\" ").map(|(at, _)| at);
        let end = quotes.find(|&at| {
            rest[..at].bytes().rev().take_while(|&byte| byte == b'\\').count() % 2 == 0
        })?;
        let mut outcome = rest[end + 1..].split_whitespace();
        let status = outcome.next()?.parse().ok()?;
        let size = match outcome.next()? {
            "-" => 0,
            size => size.parse().ok().filter(|&size| size <= Object::MAX_SIZE)?,
        };
        let mut who = who.split_whitespace();
        let (server, client) = match (who.next()?, who.next()?) {
            (client, "-") => ("", client),
            (server, client) if !server.ends_with(',') && who.count() >= 2 => (server, client),
            (client, _) => ("", client),
        };
        Some(Self { server, client, request: &rest[..end], status, size })
    }
}

impl Log {
    /// False if this is not a line of a log.
    pub(super) fn add(&mut self, number: u64, line: &[u8]) -> bool {
        let text = String::from_utf8_lossy(line);
        let Some(line) = Line::parse(&text) else {
            if !text.trim().is_empty() {
                self.left_out.unreadable += 1;
                self.left_out.first_unreadable.get_or_insert(number);
            }
            return false;
        };
        match line.request.strip_prefix("GET ").filter(|_| line.status == 200) {
            Some(rest) => {
                let target = rest.rsplit_once(" HTTP/").map_or(rest, |(target, _)| target);
                let key = self.keys.number([line.server, target].concat().as_bytes());
                let client = self.clients.number(line.client.as_bytes());
                self.requests.push(Demand { client, object: Object { key, size: line.size } });
            }
            None => self.left_out.other_requests += 1,
        }
        true
    }

    pub(super) fn read_on(mut self, mut lines: Lines) -> Result<Trace, Fault> {
        while let number = lines.number + 1
            && let Some(line) = lines.next()?
        {
            self.add(number, line);
            if self.requests.len() > MAX_REQUESTS {
                return Err((number, format!("a trace has at most {MAX_REQUESTS} requests")));
            }
        }
        if self.requests.is_empty() {
            return Err((lines.number, "the log has no GET with status 200".into()));
        }
        let sizes = self.usual_sizes();
        for Demand { object, .. } in &mut self.requests {
            object.size = sizes[object.key as usize].1;
        }
        Ok(Trace { requests: self.requests, left_out: self.left_out })
    }

    /// A log has the bytes that were sent, which are fewer whenever a client hung up. So each key
    /// gets its most frequent size, and of equals the largest. Returns how often, and the size.
    fn usual_sizes(&self) -> Vec<(u64, u64)> {
        let mut seen = HashMap::default();
        let mut usual = vec![(0, 0); self.keys.0.len()];
        for Demand { object: Object { key, size }, .. } in &self.requests {
            let count = seen.entry((key, size)).and_modify(|count| *count += 1).or_insert(1);
            usual[*key as usize] = usual[*key as usize].max((*count, *size));
        }
        usual
    }
}

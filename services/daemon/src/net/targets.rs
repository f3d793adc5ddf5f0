//! Percent-encodes what hyper refuses in an HTTP/1.1 request's target and other servers take: some
//! [`punctuation`], and bytes that are no UTF-8.
//!
//! To find each request line it must know where the request before has ended. It follows only
//! `Content-Length`. At anything else, such as a chunked body or an upgrade, it stops for the rest
//! of the connection, so it never touches a byte that hyper takes for part of a body.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::{Buf, Bytes};
use cloudlet_http::punctuation;
use memchr::memchr;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// So much of a line's start tells all that matters of it.
const LINE_START: usize = 48;

pub(super) struct EscapedTargets<S> {
    stream: S,
    scanner: Scanner,
    /// What has been read and escaped, and not yet handed on.
    escaped: Bytes,
}

#[derive(Clone, Copy)]
enum Place {
    Path,
    Query,
    Headers { body_length: u64 },
    Body { left: u64 },
    Unknown,
}

struct Scanner {
    place: Place,
    line_start: Vec<u8>,
}

impl<S> EscapedTargets<S> {
    pub(super) fn new(stream: S, is_on: bool) -> Self {
        let place = if is_on { Place::Path } else { Place::Unknown };
        Self { stream, scanner: Scanner { place, line_start: Vec::new() }, escaped: Bytes::new() }
    }
}

impl Scanner {
    /// Moves over `bytes`. Returns them escaped, unless they are good as they are.
    fn scan(&mut self, bytes: &[u8]) -> Option<Vec<u8>> {
        let mut escaped = Vec::new();
        let mut copied = 0;
        let mut at = 0;
        while at < bytes.len() {
            let rest = &bytes[at..];
            let len = match self.place {
                Place::Unknown => break,
                Place::Body { left } => {
                    let len = left.min(rest.len() as u64);
                    self.place = after_head(left - len);
                    at += len as usize;
                    continue;
                }
                _ => memchr(b'\n', rest).map_or(rest.len(), |end| end + 1),
            };
            if let Place::Path | Place::Query = self.place {
                let is_text = rest[..len].is_ascii() || str::from_utf8(&rest[..len]).is_ok();
                for (at, &byte) in (at..).zip(&rest[..len]) {
                    if self.is_refused(byte) || !(is_text || byte.is_ascii()) {
                        escaped.extend(
                            [&bytes[copied..at], format!("%{byte:02X}").as_bytes()].concat(),
                        );
                        copied = at + 1;
                    }
                }
            }
            self.read_line(&rest[..len]);
            at += len;
        }
        (copied > 0).then(|| [&escaped, &bytes[copied..]].concat())
    }

    fn is_refused(&mut self, byte: u8) -> bool {
        if byte == b'?' {
            self.place = Place::Query;
        }
        punctuation::is_refused(byte, matches!(self.place, Place::Query))
    }

    /// Takes a line of a head, or a piece of one.
    fn read_line(&mut self, piece: &[u8]) {
        let start = &piece[..piece.len().min(LINE_START - self.line_start.len())];
        if !piece.ends_with(b"\n") {
            self.line_start.extend_from_slice(start);
        } else if self.line_start.is_empty() {
            self.place = self.place_after(start);
        } else {
            self.place = self.place_after(&[&self.line_start, start].concat());
            self.line_start.clear();
        }
    }

    fn place_after(&self, line: &[u8]) -> Place {
        let is_blank = matches!(line, b"\n" | b"\r\n");
        let after = |start: &str| {
            let (found, rest) = line.split_at_checked(start.len())?;
            found.eq_ignore_ascii_case(start.as_bytes()).then_some(rest)
        };
        match self.place {
            Place::Headers { body_length } if is_blank => after_head(body_length),
            Place::Headers { .. } if after("transfer-encoding").or(after("upgrade:")).is_some() => {
                Place::Unknown
            }
            Place::Headers { .. } => after("content-length").map_or(self.place, |rest| {
                let digits = rest.strip_prefix(b":").and_then(|rest| rest.strip_suffix(b"\n"));
                let length =
                    digits.and_then(|digits| str::from_utf8(digits).ok()?.trim().parse().ok());
                length.map_or(Place::Unknown, |body_length| Place::Headers { body_length })
            }),
            _ if is_blank => Place::Path,
            // The start of HTTP/2.
            _ if after("PRI ").is_some() => Place::Unknown,
            _ => Place::Headers { body_length: 0 },
        }
    }
}

fn after_head(left: u64) -> Place {
    if left == 0 { Place::Path } else { Place::Body { left } }
}

impl<S: AsyncRead + Unpin> AsyncRead for EscapedTargets<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.escaped.is_empty() {
            let before = buffer.filled().len();
            ready!(Pin::new(&mut self.stream).poll_read(context, buffer))?;
            let Some(escaped) = self.scanner.scan(&buffer.filled()[before..]) else {
                return Poll::Ready(Ok(()));
            };
            buffer.set_filled(before);
            self.escaped = escaped.into();
        }
        let len = self.escaped.len().min(buffer.remaining());
        buffer.put_slice(&self.escaped[..len]);
        self.escaped.advance(len);
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for EscapedTargets<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `sent`, as hyper gets it if it arrives in pieces of any one size.
    #[track_caller]
    fn assert_becomes(sent: &str, wanted: &str) {
        for size in 1..=sent.len() {
            let mut scanner = EscapedTargets::new((), true).scanner;
            let scan = |piece: &[u8]| scanner.scan(piece).unwrap_or_else(|| piece.into());
            let got: Vec<_> = sent.as_bytes().chunks(size).flat_map(scan).collect();
            assert_eq!(String::from_utf8(got).unwrap(), wanted, "in pieces of {size}");
        }
    }

    #[test]
    fn only_targets_are_escaped() {
        let head = " HTTP/1.1\r\nETag: \"<\"\r\nCONTENT-length:  18 \n\r\nGET /< HTTP/1.1\n\n\n";
        assert_becomes(
            &format!("POST /\"`<?\"`>{head}\r\nGET /?a=\" HTTP/1.1\r\n\r\n"),
            &format!("POST /\"%60%3C?%22`%3E{head}\r\nGET /?a=%22 HTTP/1.1\r\n\r\n"),
        );
    }

    #[test]
    fn bytes_that_are_no_utf_8_are_escaped() {
        let mut scanner = EscapedTargets::new((), true).scanner;
        assert_eq!(
            scanner.scan(b"GET /caf\xe9 HTTP/1.1\r\n").unwrap(),
            b"GET /caf%E9 HTTP/1.1\r\n"
        );
    }

    #[test]
    fn nothing_is_escaped_once_the_end_of_a_request_is_in_doubt() {
        for start in [
            "PRI * HTTP/2.0",
            "POST / HTTP/1.1\r\nContent-Length: 0\r\nTransfer-Encoding: chunked",
            "GET / HTTP/1.1\r\nUpgrade: websocket",
            "POST / HTTP/1.1\r\nContent-Length: 20, 20",
            &format!("POST / HTTP/1.1\r\nContent-Length: {:0>60}", 20),
        ] {
            let sent = format!("{start}\r\n\r\nGET /< HTTP/1.1\r\n\r\n");
            assert_becomes(&sent, &sent);
        }
    }
}

//! Keeps the letter case of HTTP/1.1 header names, on which some devices depend.
//!
//! hyper notes the spelling in a message's extensions, and writes it again if it is handed those.
//! But a store and a peer need it as text, and hyper lets nobody read or make that extension. So to
//! convert, hyper is given one exchange to serve in memory.
//!
//! As text it is the header [`SPELLING`], which lists only the names that are not in Title-Case.

use std::{cell::RefCell, collections::HashMap, convert::Infallible, future::ready};

use bytes::Bytes;
use cloudlet_http::{SPELLING, members};
use futures_util::FutureExt;
use http::{Extensions, HeaderMap, HeaderName, HeaderValue, Request, Response};
use http_body_util::Empty;
use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;

use super::MAX_REPLY_LINES;

/// Each thread remembers the extensions for so many lists, since every hit needs one.
const REMEMBERED: usize = 64;
const LONGEST_REMEMBERED: usize = 1024;

thread_local! {
    static KNOWN: RefCell<HashMap<Box<[u8]>, Extensions, foldhash::fast::RandomState>> =
        RefCell::default();
}

/// Adds to `headers` the spelling that hyper has noted for them in `extensions`.
pub(crate) fn note(headers: &mut HeaderMap, extensions: &Extensions) {
    if extensions.is_empty() {
        return;
    }
    let mut response = Response::new(Empty::new());
    *response.extensions_mut() = extensions.clone();
    *response.headers_mut() =
        headers.iter().map(|(name, _)| (name.clone(), HeaderValue::from(0))).collect();
    let (_, written) = serve_in_memory(b"GET / HTTP/1.1\r\n\r\n", response);
    let lines = written.split(|&byte| byte == b'\n').skip(1);
    let names = lines.filter_map(|line| line.strip_suffix(b": 0\r"));
    let irregular: Vec<_> = names.filter(|name| !is_title_case(name)).collect();
    if let Ok(list) = HeaderValue::from_bytes(&irregular.join(&b','))
        && !list.is_empty()
    {
        headers.append(SPELLING, list);
    }
}

/// Takes the spelling out of `headers`, and returns the extensions that have hyper write it.
/// `noted` are those that the headers arrived with, if they did so on this node.
pub(crate) fn take(headers: &mut HeaderMap, noted: Extensions) -> Extensions {
    let mut lines = headers.get_all(SPELLING).iter();
    let extensions = match (lines.next(), lines.next()) {
        (None, _) => return noted,
        (Some(list), None) if noted.is_empty() && list.len() <= LONGEST_REMEMBERED => {
            remembered(list.as_bytes(), || to_extensions(headers))
        }
        _ => {
            note(headers, &noted);
            to_extensions(headers)
        }
    };
    headers.remove(SPELLING);
    extensions
}

fn remembered(list: &[u8], convert: impl FnOnce() -> Extensions) -> Extensions {
    KNOWN.with_borrow_mut(|known| {
        if let Some(extensions) = known.get(list) {
            return extensions.clone();
        }
        if known.len() == REMEMBERED {
            known.clear();
        }
        known.entry(list.into()).or_insert_with(convert).clone()
    })
}

/// Whether hyper writes `name` like this if it is not told otherwise.
pub(crate) fn is_title_case(name: &[u8]) -> bool {
    let is_capitalised = |word: &[u8]| match word {
        [first, rest @ ..] => {
            !first.is_ascii_lowercase() && !rest.iter().any(u8::is_ascii_uppercase)
        }
        [] => true,
    };
    name.split(|&byte| byte == b'-').all(is_capitalised)
}

/// How hyper writes `name` if it is not told otherwise.
pub(super) fn in_title_case(name: &HeaderName) -> Vec<u8> {
    let mut name = name.as_str().as_bytes().to_vec();
    let initials = name.split_mut(|&byte| byte == b'-').filter_map(<[u8]>::first_mut);
    initials.for_each(u8::make_ascii_uppercase);
    name
}

fn to_extensions(headers: &HeaderMap) -> Extensions {
    let mut request = b"GET / HTTP/1.1\r\n".to_vec();
    for name in members(headers, &SPELLING) {
        request.extend([name, b": 0\r\n"].concat());
    }
    request.extend(b"\r\n");
    serve_in_memory(&request, Response::new(Empty::new())).0
}

/// Has hyper answer `request` with `response`. Returns the request's extensions, and what is written.
fn serve_in_memory(request: &[u8], response: Response<Empty<Bytes>>) -> (Extensions, Vec<u8>) {
    let extensions = RefCell::default();
    let response = RefCell::new(response);
    let mut written = Vec::new();
    let answer = service_fn(|request: Request<_>| {
        extensions.replace(request.into_parts().0.extensions);
        ready(Ok::<_, Infallible>(response.take()))
    });
    let mut server = http1::Builder::new();
    server.preserve_header_case(true).title_case_headers(true);
    server.half_close(true).auto_date_header(false).max_headers(MAX_REPLY_LINES);
    let stream = TokioIo::new(tokio::io::join(request, &mut written));
    // Nothing in it waits, so one poll does it all.
    _ = tokio::task::unconstrained(server.serve_connection(stream, answer)).now_or_never();
    (extensions.into_inner(), written)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spelling_survives_the_way_to_hyper_and_back() {
        let list = "SOAPAction,x-b,X-B_C,content-length";
        let mut headers = HeaderMap::new();
        for name in ["soapaction", "accept", "x-b", "x-b_c", "content-length"] {
            headers.insert(name, 7.into());
        }
        headers.insert(SPELLING, HeaderValue::from_static(list));
        let extensions = take(&mut headers, Extensions::new());
        assert!(!headers.contains_key(SPELLING));
        note(&mut headers, &extensions);
        assert_eq!(headers[SPELLING], list);
    }
}

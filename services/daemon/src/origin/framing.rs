//! Makes sure that a reply's headers say what its body is.

use cloudlet_core::Error;
use cloudlet_http::{members, number, range::content_length};
use http::{HeaderMap, Response, StatusCode, Uri, header};

use super::errors::host;

/// Refuses a reply whose body would not be what it seems. One that passes has a plain number as
/// its `Content-Length`, or none.
pub(super) fn checked<B>(
    uri: &Uri,
    request: &HeaderMap,
    mut reply: Response<B>,
) -> Result<Response<B>, Error> {
    let what = if is_still_coded(reply.headers()) {
        "used a transfer coding"
    } else if reply.status() == StatusCode::SWITCHING_PROTOCOLS
        && !request.contains_key(header::UPGRADE)
    {
        "switched protocols"
    } else {
        settle_length(reply.headers_mut());
        return Ok(reply);
    };
    Err(Error::Origin(format!("the origin {} {what} unasked", host(uri)).into()))
}

/// hyper undoes only `chunked`, and only if nothing follows that in the header.
fn is_still_coded(headers: &HeaderMap) -> bool {
    let has = |name: &[u8]| {
        members(headers, &header::TRANSFER_ENCODING).any(|it| it.eq_ignore_ascii_case(name))
    };
    let last_line = headers.get_all(header::TRANSFER_ENCODING).iter().next_back();
    let last = last_line.and_then(|line| line.to_str().ok()?.rsplit(',').next());
    ["gzip", "x-gzip", "deflate", "compress"].iter().any(|name| has(name.as_bytes()))
        || (has(b"chunked") && !last.is_some_and(|it| it.trim().eq_ignore_ascii_case("chunked")))
}

/// hyper reads a length that is repeated (RFC 9110, 8.6), and any text at all in a reply without a
/// body, but would hang up on a client rather than write them.
fn settle_length(headers: &mut HeaderMap) {
    let stated = || members(headers, &header::CONTENT_LENGTH);
    let first = stated().next().filter(|first| stated().all(|other| other == *first));
    match first.and_then(|digits| number(str::from_utf8(digits).ok()?)) {
        Some(length) if stated().count() == 1 && content_length(headers) == Some(length) => {}
        Some(length) => _ = headers.insert(header::CONTENT_LENGTH, length.into()),
        None => _ = headers.remove(header::CONTENT_LENGTH),
    }
}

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
    // hyper undoes only `chunked`.
    let is_compression = |coding: &[u8]| {
        let all = ["gzip", "x-gzip", "deflate", "compress"];
        all.iter().any(|it| coding.eq_ignore_ascii_case(it.as_bytes()))
    };
    let what = if members(reply.headers(), &header::TRANSFER_ENCODING).any(is_compression) {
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

//! The reply to a request for several ranges: `multipart/byteranges` (RFC 9110, 14.6).

use std::ops::Range;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use http::{HeaderMap, HeaderValue, header};
use xxhash_rust::xxh3::xxh3_128_with_seed;

use crate::{ByteStream, Error, Timestamp, consistency::Head};

/// Frames `bytes`, which are those of `parts` one after another, and makes `headers` say so.
pub(super) fn frame(
    head: &Head,
    parts: &[Range<u64>],
    headers: &mut HeaderMap,
    mut bytes: ByteStream,
    now: Timestamp,
) -> ByteStream {
    // It depends on the moment, so that no body can be made to contain it.
    let boundary = format!("{:032x}", xxh3_128_with_seed(head.name.as_bytes(), now.0));
    let content_type = headers.get(header::CONTENT_TYPE);
    let content_type = content_type.map(|it| [b"Content-Type: ", it.as_bytes(), b"\r\n"].concat());
    let length = head.length.unwrap_or_default();
    let introduce = |&Range { start, end }: &Range<u64>| {
        let mut text = format!("\r\n--{boundary}\r\n").into_bytes();
        text.extend(content_type.iter().flatten());
        text.extend(format!("Content-Range: bytes {start}-{}/{length}\r\n\r\n", end - 1).bytes());
        (Bytes::from(text), end - start)
    };
    let mut pieces: Vec<_> = parts.iter().map(introduce).collect();
    pieces.push((format!("\r\n--{boundary}--\r\n").into(), 0));

    let total: u64 = pieces.iter().map(|(text, len)| text.len() as u64 + len).sum();
    headers.insert(header::CONTENT_LENGTH, total.into());
    let multipart = HeaderValue::try_from(format!("multipart/byteranges; boundary={boundary}"));
    headers.insert(header::CONTENT_TYPE, multipart.expect("hex digits make a valid header"));

    let body = async_stream::try_stream! {
        let mut held = Bytes::new();
        for (text, mut left) in pieces {
            yield text;
            while left > 0 {
                if held.is_empty() {
                    held = bytes.try_next().await?.ok_or_else(Error::short_body)?;
                }
                let piece = held.split_to(left.min(held.len() as u64) as usize);
                left -= piece.len() as u64;
                yield piece;
            }
        }
    };
    body.boxed()
}

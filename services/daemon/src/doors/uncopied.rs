//! Streams gRPC messages whose large payloads reach the socket without being copied.
//!
//! tonic copies every message into a buffer of its own. A call that answers with [`response`] gives
//! tonic nothing to send, and [`swap_in`] then puts the real body in place.

use std::{convert::Infallible, sync::Arc};

use bytes::{BufMut, Bytes, BytesMut};
use futures_util::{
    Stream, StreamExt,
    stream::{self, BoxStream},
};
use http::HeaderMap;
use http_body::Frame;
use http_body_util::StreamBody;
use parking_lot::Mutex;
use prost::{
    Message,
    encoding::{WireType, encode_key, encode_varint, encoded_len_varint, key_len},
};
use tonic::{Response, Status, body::Body};

/// A shorter payload costs less to copy than to send in a frame of its own.
const WORTH_A_FRAME: usize = 16 * 1024;

/// The messages that are ready go out together, up to this many.
const AT_ONCE: usize = 64;

pub(super) enum Outgoing<M> {
    Whole(M),
    /// A message that has only its `bytes` field of this number.
    Payload(u32, Bytes),
}

#[derive(Clone)]
struct Encoded(Arc<Mutex<Body>>);

pub(super) fn response<M: Message + 'static>(
    messages: impl Stream<Item = Result<Outgoing<M>, Status>> + Send + 'static,
) -> Response<BoxStream<'static, Result<M, Status>>> {
    let frames = async_stream::stream! {
        let (mut batches, mut end) = (Box::pin(messages.ready_chunks(AT_ONCE)), None);
        while end.is_none() && let Some(batch) = batches.next().await {
            let mut out = BytesMut::new();
            for message in batch {
                match message.map(|message| message.encode(&mut out)) {
                    Ok(None) => {}
                    Ok(Some(payload)) => {
                        yield Frame::data(out.split().freeze());
                        yield Frame::data(payload);
                    }
                    Err(status) => {
                        end = Some(status);
                        break;
                    }
                }
            }
            if !out.is_empty() {
                yield Frame::data(out.freeze());
            }
        }
        let mut trailers = HeaderMap::new();
        _ = end.unwrap_or_else(|| Status::ok("")).add_header(&mut trailers);
        yield Frame::trailers(trailers);
    };
    let body = Body::new(StreamBody::new(frames.map(Ok::<_, Infallible>)));
    let mut response = Response::new(stream::empty().boxed());
    response.extensions_mut().insert(Encoded(Arc::new(body.into())));
    response
}

pub(super) fn swap_in(mut response: http::Response<Body>) -> http::Response<Body> {
    if let Some(Encoded(body)) = response.extensions_mut().remove() {
        *response.body_mut() = std::mem::take(&mut body.lock());
    }
    response
}

impl<M: Message> Outgoing<M> {
    /// Adds the message to `out`, short of a large payload. That is returned, and must follow.
    fn encode(self, out: &mut BytesMut) -> Option<Bytes> {
        let is_compressed = 0;
        out.put_u8(is_compressed);
        match self {
            Self::Whole(message) => {
                out.put_u32(message.encoded_len() as u32);
                message.encode_raw(out);
            }
            Self::Payload(field, bytes) => {
                let len = bytes.len() as u64;
                out.put_u32((key_len(field) + encoded_len_varint(len) + bytes.len()) as u32);
                encode_key(field, WireType::LengthDelimited, out);
                encode_varint(len, out);
                if bytes.len() >= WORTH_A_FRAME {
                    return Some(bytes);
                }
                out.put(bytes);
            }
        }
        None
    }
}

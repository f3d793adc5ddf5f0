//! A peer's body that may not be stored, on its way to the one request that it is for.
//!
//! If the budget takes its buffers back, there is no fill to bring the rest, and the peer has no
//! copy. So the rest is asked of the origin.

use std::ops::Range;

use cloudlet_http::validators::CONDITIONS;
use futures_util::{StreamExt, TryStreamExt};
use http::{HeaderValue, StatusCode, header};

use super::shape::cut;
use crate::{ByteRange, ByteStream, Error, Request, consistency::Head, upstream::Gateway};

pub(super) struct Relay {
    gateway: Gateway,
    /// What the peer was asked, without its conditions.
    request: Request,
    head: Head,
}

impl Relay {
    /// `None` unless the rest of the reply with this `head` can be asked for by a range.
    pub(super) fn new(gateway: &Gateway, mut request: Request, head: &Head) -> Option<Self> {
        CONDITIONS.iter().for_each(|name| _ = request.headers.remove(name));
        request.interims = None;
        let is_plain_get = request.key.input().is_none() && head.status == StatusCode::OK;
        (is_plain_get && head.is_resumable()).then(|| Self {
            gateway: gateway.clone(),
            request,
            head: head.clone(),
        })
    }

    /// The bytes `left` of the object, from the peer's `body` for as long as that is not reclaimed.
    pub(super) fn carry(self, mut body: ByteStream, mut left: Range<u64>) -> ByteStream {
        let bytes = async_stream::try_stream! {
            loop {
                match body.try_next().await {
                    Ok(Some(bytes)) => {
                        left.start += bytes.len() as u64;
                        yield bytes;
                    }
                    Ok(None) => return,
                    Err(Error::Reclaimed) => break,
                    Err(error) => Err(error)?,
                }
            }
            if !left.is_empty() {
                for await bytes in Box::pin(self.fetch(left)).await? {
                    yield bytes?;
                }
            }
        };
        bytes.boxed()
    }

    /// The bytes `wanted`, if the origin still has the same version. Its bodies resume by themselves.
    async fn fetch(self, wanted: Range<u64>) -> Result<ByteStream, Error> {
        let Self { gateway, mut request, head } = self;
        let range = ByteRange::Between(wanted.start, wanted.end - 1).to_string();
        request.headers.extend(HeaderValue::try_from(range).map(|range| (header::RANGE, range)));
        let reply = gateway.send(&request).await?;
        match Head::of_reply(&request, &request.headers, reply.status, reply.headers, head.arrival)
        {
            Some((found, span))
                if found.status == StatusCode::OK
                    && found.is_same_version(&head)
                    && span.start <= wanted.start
                    && wanted.end <= span.end =>
            {
                Ok(cut(reply.body.into_stream(), span.start, vec![wanted.clone()], wanted.end))
            }
            _ => Err(Error::Reclaimed),
        }
    }
}

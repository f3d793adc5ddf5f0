//! Turns an object into the reply that one request asked for: all of it, a part, or a 304.

use std::ops::Range;

use bytes::Bytes;
use cloudlet_http::{MAX_LENGTH, range::strip_content_digests};
use futures_util::{StreamExt, TryStreamExt};
use http::{HeaderValue, StatusCode, header};

use super::multipart;
use crate::{
    Body, ByteStream, Error, Reply, Request, Source, Timestamp,
    consistency::{Head, Selection},
    types::Forward,
};

/// The form that a reply takes.
pub(crate) struct Shape {
    selection: Selection,
    /// From the first to the last byte of the object that is in the body. Ends at `MAX_LENGTH`
    /// while the length is unknown.
    pub(crate) span: Range<u64>,
}

impl Shape {
    pub(crate) fn of(head: &Head, request: &Request) -> Self {
        let selection = Selection::of(head, request);
        let span = match &selection {
            Selection::Whole if !request.head_only => 0..head.length.unwrap_or(MAX_LENGTH),
            Selection::Part(span) => span.clone(),
            Selection::Parts(parts) => parts[0].start..parts[parts.len() - 1].end,
            _ => 0..0,
        };
        Self { selection, span }
    }

    /// The bytes of the object that are in the body.
    pub(crate) fn parts(&self) -> &[Range<u64>] {
        match &self.selection {
            Selection::Parts(parts) => parts,
            _ => std::slice::from_ref(&self.span),
        }
    }

    /// `body` has the [parts](Shape::parts), one after another.
    pub(crate) fn reply(
        &self,
        head: &Head,
        request: &Request,
        mut body: Body,
        source: Source,
        now: Timestamp,
    ) -> Reply {
        let mut headers = head.headers.clone();
        head.mark_if_personal(&mut headers, request);
        let age = head.age(now);
        // An `Age` tells a client that the origin did not see its request (RFC 9111, 5.1).
        if source != Source::Origin {
            headers.insert(header::AGE, age.as_secs().min(1 << 31).into());
        }
        let content_range = |span: &str| {
            let text = format!("bytes {span}/{}", head.length.unwrap_or_default());
            HeaderValue::try_from(text).expect("digits and punctuation make a valid header")
        };
        let status = match &self.selection {
            Selection::Whole => head.status,
            Selection::Part(Range { start, end }) => {
                headers
                    .insert(header::CONTENT_RANGE, content_range(&format!("{start}-{}", end - 1)));
                headers.insert(header::CONTENT_LENGTH, (end - start).into());
                strip_content_digests(&mut headers);
                StatusCode::PARTIAL_CONTENT
            }
            Selection::Parts(parts) => {
                let bytes = body.into_stream();
                body = Body::Stream(multipart::frame(head, parts, &mut headers, bytes, now));
                strip_content_digests(&mut headers);
                StatusCode::PARTIAL_CONTENT
            }
            Selection::NotModified => {
                for name in [header::CONTENT_LENGTH, header::CONTENT_TYPE, header::CONTENT_ENCODING]
                {
                    headers.remove(name);
                }
                StatusCode::NOT_MODIFIED
            }
            Selection::Unsatisfiable => {
                // Without the object's lifetime, no cache downstream keeps this in its place.
                headers.clear();
                headers.insert(header::CONTENT_RANGE, content_range("*"));
                StatusCode::RANGE_NOT_SATISFIABLE
            }
        };
        Reply {
            source,
            age: Some(age),
            history: Some(head.history),
            forward: Forward::Fetched,
            ..Reply::from_origin(status, headers, body)
        }
    }

    /// Whether a reply that brings the bytes `span` of the object has all that is needed.
    pub(crate) fn lies_within(&self, span: &Range<u64>) -> bool {
        self.span.is_empty() || (span.start <= self.span.start && self.span.end <= span.end)
    }

    /// Cuts the parts out of a stream that starts at byte `at` of the object.
    pub(crate) fn cut(&self, stream: ByteStream, at: u64) -> Body {
        if self.span.is_empty() {
            return Body::Full(Bytes::new());
        }
        Body::Stream(cut(stream, at, self.parts().to_vec(), self.span.end))
    }
}

/// The `parts` of a stream that starts at byte `at` of the object. It is read up to `end`.
pub(super) fn cut(
    mut stream: ByteStream,
    mut at: u64,
    parts: Vec<Range<u64>>,
    end: u64,
) -> ByteStream {
    let cut = async_stream::try_stream! {
        while at < end {
            let Some(bytes) = stream.try_next().await? else {
                (end == MAX_LENGTH).then_some(()).ok_or_else(Error::short_body)?;
                break;
            };
            let within = |offset: u64| offset.saturating_sub(at).min(bytes.len() as u64) as usize;
            for part in &parts {
                let wanted = bytes.slice(within(part.start)..within(part.end));
                if !wanted.is_empty() {
                    yield wanted;
                }
            }
            at += bytes.len() as u64;
        }
    };
    cut.boxed()
}

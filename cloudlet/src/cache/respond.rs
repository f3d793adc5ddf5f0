//! Turns an object into the reply that one request asked for: all of it, a part, or a 304.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use cloudlet_http::{MAX_LENGTH, range::strip_content_digests};
use futures_util::{StreamExt, TryStreamExt};
use http::{HeaderValue, StatusCode, header};

use super::{
    Cache, Role,
    fill::{Seat, Shared},
    reader::Reader,
};
use crate::{
    Body, ByteStream, Error, Reply, Request, Source, Timestamp,
    consistency::{Head, Selection},
    types::Forward,
};

/// The form that a reply takes.
pub(super) struct Shape {
    selection: Selection,
    /// The bytes of the object that make the body. Ends at `MAX_LENGTH` while the length is unknown.
    pub(super) span: Range<u64>,
}

impl Shape {
    pub(super) fn of(head: &Head, request: &Request) -> Self {
        let selection = Selection::of(head, request);
        let span = match &selection {
            Selection::Whole if !request.head_only => 0..head.length.unwrap_or(MAX_LENGTH),
            Selection::Part(span) => span.clone(),
            _ => 0..0,
        };
        Self { selection, span }
    }

    pub(super) fn reply(&self, head: &Head, body: Body, source: Source, now: Timestamp) -> Reply {
        let (mut headers, age) = (head.headers.clone(), head.age(now));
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
    pub(super) fn lies_within(&self, span: &Range<u64>) -> bool {
        self.span.is_empty() || (span.start <= self.span.start && self.span.end <= span.end)
    }

    /// Cuts the body out of a stream that starts at byte `at` of the object.
    pub(super) fn cut(&self, mut stream: ByteStream, mut at: u64) -> Body {
        if self.span.is_empty() {
            return Body::Full(Bytes::new());
        }
        let Range { start: from, end: to } = self.span;
        let cut = async_stream::try_stream! {
            while at < to {
                let Some(bytes) = stream.try_next().await? else {
                    (to == MAX_LENGTH).then_some(()).ok_or_else(Error::short_body)?;
                    break;
                };
                let within = |offset: u64| offset.saturating_sub(at).min(bytes.len() as u64) as usize;
                let wanted = bytes.slice(within(from)..within(to));
                at += bytes.len() as u64;
                if !wanted.is_empty() {
                    yield wanted;
                }
            }
        };
        Body::Stream(cut.boxed())
    }
}

impl Cache {
    /// Answers from a fill. `None` if the fill brings only a part of what is asked for, and no
    /// validator could prove the rest to belong to it.
    pub(super) fn reply_from_fill(
        self: &Arc<Self>,
        request: &Arc<Request>,
        role: Role,
        shared: &Shared,
        seat: Seat,
    ) -> Option<Reply> {
        let (head, shape) = (&shared.head, Shape::of(&shared.head, request));
        let stored =
            shared.entry.as_ref().is_some_and(|entry| entry.first_gap(&shape.span).is_none());
        if !(head.is_resumable() || stored || shape.lies_within(&shared.span)) {
            return None;
        }
        let (source, forward) = match seat.arrived_on_joining() {
            _ if seat.leads() => (shared.source, shared.forward),
            Some(arrived) if shape.span.end <= arrived => (Source::Local, Forward::Collapsed),
            _ => (shared.source, Forward::Collapsed),
        };
        if !seat.leads() {
            self.store.note_visit(shared.copy, request);
        }
        let slot = shared.entry.as_ref().map(|entry| entry.slot);
        let body = if shape.span.is_empty() {
            Body::Full(Bytes::new())
        } else {
            let reader = Reader::new(self, request.clone(), role, head, seat.mark(), &shape.span);
            reader.with(shared.entry.clone(), Some(seat.into_tap())).into_body()
        };
        let reply = Reply { forward, slot, ..shape.reply(head, body, source, self.clock.now()) };
        // A peer may break off a wrong body, which the reader then completes from elsewhere.
        let is_from_peer = !shared.is_from_origin && role == Role::Client && !shape.span.is_empty();
        Some(if is_from_peer { reply.checked() } else { reply })
    }
}

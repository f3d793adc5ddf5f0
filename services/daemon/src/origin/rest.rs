//! Asks for the rest of a body by a range, and checks that the reply is of the same version.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use cloudlet_core::{ByteRange, Error};
use cloudlet_http::{
    Validators,
    range::{Extent, content_length},
    validators,
};
use http::{HeaderMap, HeaderName, Method, Response, StatusCode, header, response::Parts};

use super::{
    errors::host, exchange::Exchanges, reply::BodyReader, request::OriginRequest, upload::Upload,
};

/// What a reply's head says of a body whose rest can be asked for.
pub(super) struct Version {
    /// The validators and the coding.
    headers: HeaderMap,
    /// The bytes of the object that the body has.
    pub(super) span: Range<u64>,
    length: u64,
}

impl Version {
    pub(super) fn of(request: &OriginRequest, reply: &Parts) -> Option<Self> {
        let Parts { status, headers, .. } = reply;
        let is_plain_get = request.method == Method::GET
            && request.payload.upload().is_none_or(Upload::is_empty)
            && headers.contains_key(header::CONTENT_LENGTH);
        let is_range = request.headers.contains_key(header::RANGE);
        let (span, length) = extent(*status, headers, is_range).filter(|_| is_plain_get)?;
        // Without a `Date`, nothing shows that the second of `Last-Modified` was over.
        let is_strong = Validators::of(headers, std::time::UNIX_EPOCH).are_strong();
        let kept = [header::ETAG, header::LAST_MODIFIED, header::CONTENT_ENCODING];
        let line = |name: HeaderName| Some((name.clone(), headers.get(name)?.clone()));
        is_strong.then(|| Self {
            headers: kept.into_iter().filter_map(line).collect(),
            span,
            length,
        })
    }

    /// Where the body of `reply` starts in the object, if that is this version.
    fn place(&self, reply: &Response<BodyReader>) -> Option<Range<u64>> {
        let headers = reply.headers();
        let coding = header::CONTENT_ENCODING;
        let (span, length) = extent(reply.status(), headers, true)?;
        let is_same = validators::are_same(&self.headers, headers)
            && self.headers.get(&coding) == headers.get(&coding)
            && self.length == length;
        is_same.then_some(span)
    }
}

/// The bytes that a reply brings, and the length of its object.
fn extent(status: StatusCode, headers: &HeaderMap, is_range: bool) -> Option<(Range<u64>, u64)> {
    match Extent::of(status, headers, is_range) {
        Extent::Whole if status == StatusCode::OK => content_length(headers).map(|it| (0..it, it)),
        Extent::Part(span, length) => Some((span, length)),
        _ => None,
    }
}

/// Asks for the rest of one version.
pub(super) struct Rest {
    pub(super) exchanges: Arc<Exchanges>,
    pub(super) request: OriginRequest<'static>,
    pub(super) version: Version,
}

/// One reply that brings some of a download.
pub(super) struct Leg {
    pub(super) reader: BodyReader,
    /// The bytes of the object that it has yet to bring.
    pub(super) span: Range<u64>,
}

impl Leg {
    /// What is `wanted` of its next `data`.
    pub(super) fn trim(&mut self, mut data: Bytes, wanted: &Range<u64>) -> Bytes {
        let start = self.span.start;
        self.span.start += data.len() as u64;
        // A body that outruns its own headers is left as it is, since the cache must know of that.
        if self.span.end > wanted.end {
            data.truncate(wanted.end.saturating_sub(start).min(data.len() as u64) as usize);
        }
        data.split_off(wanted.start.saturating_sub(start).min(data.len() as u64) as usize)
    }
}

/// Why an attempt has not brought the rest.
pub(super) enum Setback {
    /// The origin was not reached, or is busy.
    Passing(Error),
    Final(Error),
}

impl Rest {
    pub(super) async fn ask(self: Arc<Self>, from: u64) -> Result<Leg, Setback> {
        let Version { headers, span, .. } = &self.version;
        let mut request = self.request.clone();
        let range = ByteRange::Between(from, span.end - 1).to_string().try_into();
        let validator = headers.get(header::ETAG).or(headers.get(header::LAST_MODIFIED));
        request.headers.extend(range.map(|range| (header::RANGE, range)));
        request.headers.extend(validator.map(|it| (header::IF_RANGE, it.clone())));

        let reply = self.exchanges.send(&request).await.map_err(Setback::Passing)?;
        let status = reply.status();
        let refusal = || {
            let origin = host(&reply.body().uri);
            Error::Origin(
                format!("the origin {origin} broke off, and then answered {status}").into(),
            )
        };
        match (self.version.place(&reply), status.as_u16()) {
            // An origin that ignores ranges starts over, and what has been had is skipped.
            (Some(span), _) if span.contains(&from) => Ok(Leg { reader: reply.into_body(), span }),
            (None, 200 | 206 | 412 | 416) => Err(Setback::Final(Error::Changed)),
            (_, 408 | 429 | 500..) => Err(Setback::Passing(refusal())),
            _ => Err(Setback::Final(refusal())),
        }
    }
}

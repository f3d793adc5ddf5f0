//! Answers a request from the store, or works out what must be fetched for it.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;

use super::{Cache, Role, reader::Reader, respond::Shape};
use crate::{
    Body, ByteRange, Reply, Request, Source,
    consistency::{Head, purge::Mark},
    store::Stored,
    types::{SLICE, slices_of},
};

pub(super) enum Lookup {
    Hit(Reply),
    Miss(Need),
}

/// What a fill must bring.
#[derive(Clone, Default)]
pub(super) struct Need {
    /// Whole slices, or `None` for the whole object.
    pub(super) range: Option<ByteRange>,
    /// A copy that is not fresh.
    pub(super) stale: Option<Stored>,
    /// The version whose other slices are at hand. A peer's copy of any other is of no use.
    pub(super) version: Option<Arc<Head>>,
    /// That version is not known to have outlasted the purges after this.
    pub(super) mark: Option<Mark>,
}

impl Need {
    /// The stale copy, if it needs only the origin's word that it is current.
    pub(super) fn to_validate(&self) -> Option<&Stored> {
        self.stale.as_ref().filter(|stale| stale.head.has_validator())
    }

    /// The slices in `gap`, of the body that `head` describes.
    pub(super) fn gap(head: &Arc<Head>, mark: Mark, gap: Range<u64>) -> Self {
        let length = head.length.unwrap_or(gap.end);
        let range = ByteRange::Between(gap.start, gap.end.min(length) - 1).whole_slices();
        let whole = gap.start < SLICE && gap.end >= length;
        Self {
            range: (!whole).then_some(range),
            stale: None,
            version: Some(head.clone()),
            mark: Some(mark),
        }
    }
}

impl Cache {
    pub(super) async fn lookup(self: &Arc<Self>, request: &Request, role: Role) -> Lookup {
        let cold = Need { range: request.range.map(ByteRange::whole_slices), ..Need::default() };
        if request.has_origin_condition() {
            return Lookup::Miss(cold);
        }
        // A copy without a length is still arriving.
        let found = self.store.find(request).await.filter(|found| found.head.length.is_some());
        let Some(stored) = found else { return Lookup::Miss(cold) };

        let (now, head) = (self.clock.now(), &stored.head);
        let shape = Shape::of(head, request);
        let gap = stored.entry.first_gap(&shape.span);
        if gap.is_some() && !head.is_resumable() {
            return Lookup::Miss(cold);
        }
        if !stored.is_fresh(request, now) {
            return Lookup::Miss(Need { stale: Some(stored), ..cold });
        }
        // A peer gets the head of a spread object, and then fetches the slices from their keepers.
        let role = match gap {
            None => role,
            Some(gap) if !self.may_be_spread(head) => {
                return Lookup::Miss(Need::gap(head, stored.entry.mark(), gap));
            }
            Some(_) if role != Role::Client && slices_of(&shape.span).count() > 1 => Role::Holder,
            Some(gap) => {
                return Lookup::Miss(Need::gap(
                    head,
                    stored.entry.mark(),
                    gap.start..shape.span.end,
                ));
            }
        };
        let Some(body) = self.stored_body(request, role, &stored, &shape.span).await else {
            return Lookup::Miss(cold);
        };
        self.note_read(&stored, request);
        Lookup::Hit(Reply {
            slot: Some(stored.entry.slot),
            ..shape.reply(head, body, Source::Local, now)
        })
    }

    pub(super) fn note_read(&self, stored: &Stored, request: &Request) {
        if request.asker.is_some() {
            self.store.note_visit(stored.entry.candidate(), request);
            let reads = stored.entry.count_read();
            self.refresher.watch(stored, reads, request);
            // After a restart, only its copies tell the node of an endpoint.
            if reads == 1 {
                self.origins.note_endpoint(request, &stored.head.headers);
            }
        }
    }

    /// `None` if the body is in one slice, and that proves to be lost.
    pub(super) async fn stored_body(
        self: &Arc<Self>,
        request: &Request,
        role: Role,
        stored: &Stored,
        span: &Range<u64>,
    ) -> Option<Body> {
        let (number, start) = (span.start / SLICE, span.start % SLICE);
        let end = start + (span.end - span.start);
        Some(if span.is_empty() {
            Body::Full(Bytes::new())
        } else if end <= SLICE {
            let slice =
                stored.entry.slice(number).await.filter(|slice| slice.len() as u64 >= end)?;
            Body::Full(slice.slice(start as usize..end as usize))
        } else {
            let reader = Reader::new(
                self,
                Arc::new(request.clone()),
                role,
                &stored.head,
                stored.entry.mark(),
                span,
            );
            reader.with(Some(stored.entry.clone()), None).into_body()
        })
    }
}

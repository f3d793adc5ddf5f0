//! The URLs that the app has changed at the cloud, unknown to the site.

use std::{collections::VecDeque, sync::Arc};

use http::Uri;
use parking_lot::Mutex;

use crate::{Source, reply::Answer};

const MAX_CHANGES: usize = 256;

#[derive(Default)]
pub(crate) struct Changed(Mutex<VecDeque<Change>>);

/// One change, told from a later one of the same URL by its address.
pub(crate) type Change = Arc<Uri>;

impl Changed {
    pub(crate) fn note(&self, url: &Uri) {
        let mut changes = self.0.lock();
        changes.retain(|change| **change != *url);
        changes.truncate(MAX_CHANGES - 1);
        changes.push_front(url.clone().into());
    }

    pub(crate) fn latest(&self, url: &Uri) -> Option<Change> {
        self.0.lock().iter().find(|change| ***change == *url).cloned()
    }

    /// Forgets `change` if `answer` shows that the site has learnt of it.
    pub(crate) fn settle(&self, change: &Change, answer: &Answer) {
        if answer.source == Source::Origin && matches!(answer.status.as_u16(), ..400 | 404 | 410) {
            self.0.lock().retain(|other| !Arc::ptr_eq(other, change));
        }
    }
}

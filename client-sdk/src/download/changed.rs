//! The URLs that the app has changed at the cloud. The site does not know of the change, so the
//! next get of such a URL asks it to validate its copy.

use std::{collections::VecDeque, sync::Arc};

use http::Uri;
use parking_lot::Mutex;

use crate::{Source, transfer::Transfer};

const MAX_CHANGES: usize = 256;

#[derive(Default)]
pub(super) struct ChangedUrls(Mutex<VecDeque<Change>>);

/// One change. Two changes of the same URL are told apart by the address of their `Arc`.
pub(super) type Change = Arc<Uri>;

impl ChangedUrls {
    pub(super) fn note(&self, url: &Uri) {
        let mut changes = self.0.lock();
        changes.retain(|change| **change != *url);
        changes.truncate(MAX_CHANGES - 1);
        changes.push_front(url.clone().into());
    }

    pub(super) fn latest(&self, url: &Uri) -> Option<Change> {
        self.0.lock().iter().find(|change| ***change == *url).cloned()
    }

    /// Forgets `change` if `transfer` shows that the site has learnt of it.
    pub(super) fn settle(&self, change: &Change, transfer: &Transfer) {
        if transfer.source == Source::Origin
            && matches!(transfer.status.as_u16(), ..400 | 404 | 410)
        {
            self.0.lock().retain(|other| !Arc::ptr_eq(other, change));
        }
    }
}

//! The header by which a child site tells its parent where it will hold an object.

use cloudlet_core::{HOLDER, Key};
use http::{HeaderMap, HeaderValue};

use super::OriginUrl;

/// The sites above and below this one.
#[derive(Debug, Default)]
pub(crate) struct Tiers {
    /// The proxies of the child sites that this node may fetch from.
    pub(crate) children: Vec<OriginUrl>,
    /// This site's proxy, as its parent knows it.
    pub(crate) child_url: Option<OriginUrl>,
}

impl Tiers {
    /// Drops the header from a client's request, unless it names `target` at one of the children.
    /// So no client can make the node fetch from a place of its choosing.
    pub(crate) fn vet_holder(&self, target: &str, headers: &mut HeaderMap) {
        let is_child = |holder: &HeaderValue| {
            let base = holder.as_bytes().strip_suffix(target.as_bytes());
            self.children.iter().any(|child| Some(child.as_str().as_bytes()) == base)
        };
        if headers.get(HOLDER).is_some_and(|holder| !is_child(holder)) {
            headers.remove(HOLDER);
        }
    }

    /// Names this site as the holder in a request to the origin, in place of any child. It does so
    /// only if this site's proxy has the object at the same path: `key_at` gives the key for a path.
    pub(crate) fn name_holder(
        &self,
        key: &Key,
        headers: &mut HeaderMap,
        key_at: impl FnOnce(&str) -> Option<Key>,
    ) {
        headers.remove(HOLDER);
        let target = &key.url()[key.root().len()..];
        if let Some(base) = &self.child_url
            && key_at(target).is_some_and(|own| own == *key)
            && let Ok(holder) = [base.as_str(), target].concat().try_into()
        {
            headers.insert(HOLDER, holder);
        }
    }
}

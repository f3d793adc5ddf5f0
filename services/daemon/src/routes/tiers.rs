//! The header by which a child site tells its parent where it will hold an object.

use cloudlet_core::{HOLDER, Key};
use http::{HeaderMap, HeaderValue};

use super::Routes;

impl Routes {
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

    /// Puts this site in place of any child in a request to the origin, if its proxy has the
    /// object at the same path.
    pub(crate) fn name_holder(&self, key: &Key, headers: &mut HeaderMap) {
        headers.remove(HOLDER);
        let target = &key.url()[key.root().len()..];
        if let Some(base) = &self.child_url
            && self.for_request(None, target).is_ok_and(|(own, _)| own == *key)
            && let Ok(holder) = [base.as_str(), target].concat().try_into()
        {
            headers.insert(HOLDER, holder);
        }
    }
}

//! The headers by which dictionaries are offered, and coded bodies are described.

use cloudlet_http::members;
use http::{HeaderMap, HeaderName, HeaderValue, header};
use sfv::{Dictionary, Item, ItemSerializer, ListEntry, Parser, key_ref};

use super::codec::Hash;
use crate::consistency::{PLAIN_BODY, USE_AS_DICTIONARY};

const AVAILABLE: HeaderName = HeaderName::from_static("available-dictionary");
const DICTIONARY_ID: HeaderName = HeaderName::from_static("dictionary-id");

/// On a parent's every reply to a site that takes its codings.
pub(super) const FROM_PARENT: HeaderName = HeaderName::from_static("cloudlet-parent");

/// What a parent's codings depend on. It ends the `Vary` of a coded reply.
const CODED_BY: [&str; 3] = ["accept-encoding", "available-dictionary", "cdn-loop"];

/// Takes the offer of a dictionary off a `request`, and returns that dictionary's hash.
pub(super) fn take_offer(request: &mut HeaderMap) -> Option<Hash> {
    request.remove(DICTIONARY_ID);
    let offered = request.remove(AVAILABLE)?;
    let takes_dcz = has_member(request, &header::ACCEPT_ENCODING, "dcz");
    let needs_none = |coding: &&[u8]| !coding.starts_with(b"dcz") && !coding.starts_with(b"dcb");
    let others =
        members(request, &header::ACCEPT_ENCODING).filter(needs_none).map(Vec::from).collect();
    set_members(request, header::ACCEPT_ENCODING, others);
    hash_in(&item(&offered)?).filter(|_| takes_dcz)
}

/// Offers the dictionary with this `hash`, which its origin may have given an `id`.
pub(super) fn add_offer(request: &mut HeaderMap, hash: &Hash, id: &str) {
    let codings =
        members(request, &header::ACCEPT_ENCODING).chain([&b"dcz"[..]]).map(Vec::from).collect();
    set_members(request, header::ACCEPT_ENCODING, codings);
    let hash = ItemSerializer::new().bare_item(&hash[..]).finish();
    request.extend(hash.try_into().map(|hash| (AVAILABLE, hash)));
    if let Ok(id) = sfv::StringRef::from_str(id)
        && !id.as_str().is_empty()
    {
        let id = ItemSerializer::new().bare_item(id).finish();
        request.extend(id.try_into().map(|id| (DICTIONARY_ID, id)));
    }
}

/// What a parent says of a body without its coding.
#[derive(Clone, Copy)]
pub(super) struct PlainBody {
    pub(super) hash: Hash,
    pub(super) length: u64,
}

impl PlainBody {
    pub(super) fn of(reply: &HeaderMap) -> Option<Self> {
        let item = item(reply.get(PLAIN_BODY)?)?;
        let length = item.params.get("length")?.as_integer()?.try_into().ok()?;
        Some(Self { hash: hash_in(&item)?, length })
    }

    pub(super) fn add_to(self, reply: &mut HeaderMap) {
        let hash = ItemSerializer::new().bare_item(&self.hash[..]);
        let text = hash.parameter(key_ref("length"), self.length as u32).finish();
        reply.remove(PLAIN_BODY);
        reply.extend(text.try_into().map(|text| (PLAIN_BODY, text)));
    }
}

/// A text in the `Use-As-Dictionary` of a `reply`, such as its `id` or what it may `match`.
pub(super) fn told_of_dictionary(reply: &HeaderMap, name: &str) -> Option<String> {
    let told: Dictionary = Parser::new(reply.get(USE_AS_DICTIONARY)?.as_bytes()).parse().ok()?;
    let ListEntry::Item(item) = told.get(name)? else { return None };
    Some(item.bare_item.as_string()?.as_str().into())
}

/// Labels a `reply` whose body a parent has put in `coding`, and which has this `length` then.
pub(super) fn label_coded(reply: &mut HeaderMap, coding: &'static str, length: usize) {
    reply.insert(header::CONTENT_ENCODING, HeaderValue::from_static(coding));
    reply.insert(header::CONTENT_LENGTH, length.into());
    if let Ok(names) = CODED_BY.join(", ").try_into() {
        reply.append(header::VARY, names);
    }
}

/// Takes out of `Vary` what only the coding has depended on. True if a parent has put it there.
pub(super) fn restore_vary(reply: &mut HeaderMap) -> bool {
    if !has_member(reply, &header::VARY, AVAILABLE.as_str()) {
        return false;
    }
    let mut names: Vec<_> = members(reply, &header::VARY).map(Vec::from).collect();
    let is_parents = names.ends_with(&CODED_BY.map(Vec::from));
    names.truncate(names.len() - if is_parents { CODED_BY.len() } else { 0 });
    names.retain(|name| !name.eq_ignore_ascii_case(AVAILABLE.as_ref()));
    set_members(reply, header::VARY, names);
    is_parents
}

pub(super) fn has_member(headers: &HeaderMap, name: &HeaderName, member: &str) -> bool {
    members(headers, name).any(|it| it.eq_ignore_ascii_case(member.as_bytes()))
}

fn set_members(headers: &mut HeaderMap, name: HeaderName, members: Vec<Vec<u8>>) {
    headers.remove(&name);
    let line = HeaderValue::try_from(members.join(&b", "[..])).ok().filter(|it| !it.is_empty());
    headers.extend(line.map(|line| (name, line)));
}

fn item(line: &HeaderValue) -> Option<Item> {
    Parser::new(line.as_bytes()).parse().ok()
}

fn hash_in(item: &Item) -> Option<Hash> {
    item.bare_item.as_byte_sequence()?.try_into().ok()
}

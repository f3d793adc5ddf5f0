//! How pressing a transfer is, beside the others.

use http::HeaderMap;
use sfv::{Dictionary, ListEntry};

/// The urgencies of RFC 9218, from 0 to 7, and below them all background work. Less is more urgent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Urgency(u8);

impl Urgency {
    pub(crate) const DEFAULT: Self = Self(3);
    pub(crate) const BACKGROUND: Self = Self(10);
    const LEAST_AWAITED: u8 = 7;

    /// What the `Priority` header says. One that cannot be read says nothing (RFC 9218, 4).
    pub(crate) fn of(request: &HeaderMap) -> Self {
        let stated = request.get_all("priority").iter().filter_map(|line| {
            let members: Dictionary = sfv::Parser::new(line.as_bytes()).parse().ok()?;
            let ListEntry::Item(item) = members.get("u")? else { return None };
            u8::try_from(i64::from(item.bare_item.as_integer()?)).ok()
        });
        stated.rev().find(|&number| number <= Self::LEAST_AWAITED).map_or(Self::DEFAULT, Self)
    }

    pub(crate) fn from_number(number: u32) -> Self {
        let awaited = u8::try_from(number).ok().filter(|&number| number <= Self::LEAST_AWAITED);
        awaited.map_or(Self::BACKGROUND, Self)
    }

    pub(crate) fn number(self) -> u32 {
        self.0.into()
    }

    pub(crate) fn is_awaited(self) -> bool {
        self != Self::BACKGROUND
    }

    /// The urgency of a reply that is soon over, and so costs the others little if it goes first.
    pub(super) fn when_short(self) -> Self {
        Self(self.0.saturating_sub(2))
    }

    /// Each step gets three times the rate of the next. Strict order would stall a download until
    /// its origin gives up on it.
    pub(super) fn weight(self) -> f64 {
        3_f64.powi(-i32::from(self.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_priority_header_is_read_and_a_bad_one_ignored() {
        let of = |line: &str| {
            let priority = (http::HeaderName::from_static("priority"), line.parse().unwrap());
            Urgency::of(&HeaderMap::from_iter([priority])).number()
        };
        assert_eq!(["u=0", "u=5, i", "i, u=7;x=1", "u=1, u=6"].map(of), [0, 5, 7, 6]);
        assert_eq!(["", "i", "u=8", "u=-1", "u=1.0", "u=(1)", "U=1", "high"].map(of), [3; 8]);
    }
}

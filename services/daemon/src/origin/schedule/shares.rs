//! Divides a rate among downloads: by weight, and what one cannot use goes to the others.

use super::Urgency;

/// Some downloads that are alike, and what they got in the last round.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Claim {
    pub(crate) urgency: Urgency,
    pub(crate) connections: u32,
    /// In bytes a second, for all of them.
    pub(crate) rate: f64,
    /// They use what they are granted. Others are held back by loss, their origin or their reader.
    pub(crate) wants_more: bool,
}

impl Claim {
    fn weight(&self) -> f64 {
        self.urgency.weight() * f64::from(self.connections)
    }

    fn wanted_per_weight(&self) -> f64 {
        if self.wants_more { f64::INFINITY } else { self.rate / self.weight() }
    }
}

/// The rate for each unit of weight at which the `claims` take `total` (weighted max-min fairness).
pub(super) fn rate_per_weight(total: f64, claims: &[Claim]) -> f64 {
    let mut claims = claims.to_vec();
    claims.sort_by(|a, b| a.wanted_per_weight().total_cmp(&b.wanted_per_weight()));
    let mut left = total;
    let mut weight: f64 = claims.iter().map(Claim::weight).sum();
    // The last one gets the rest, whether or not it has wanted that much so far.
    for claim in &claims[..claims.len().saturating_sub(1)] {
        if claim.wanted_per_weight() * weight >= left {
            break;
        }
        left -= claim.rate;
        weight -= claim.weight();
    }
    left / weight
}

/// Adds up the claims that are alike.
pub(super) fn merged(claims: &[Claim]) -> Vec<Claim> {
    let kind = |claim: &Claim| (claim.urgency, claim.wants_more);
    let mut claims = claims.to_vec();
    claims.sort_by_key(kind);
    claims.dedup_by(|next, kept| {
        let is_alike = kind(next) == kind(kept);
        if is_alike {
            kept.connections += next.connections;
            kept.rate += next.rate;
        }
        is_alike
    });
    claims
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_an_urgent_download_leaves_goes_to_the_others_by_weight() {
        let claim = |urgency, connections, rate, wants_more| Claim {
            urgency: Urgency::from_number(urgency),
            connections,
            rate,
            wants_more,
        };
        let claims = [claim(0, 1, 100.0, false), claim(1, 1, 0.0, true), claim(2, 3, 0.0, true)];
        let granted = |total, urgency| {
            (rate_per_weight(total, &claims) * Urgency::from_number(urgency).weight()).round()
        };
        assert_eq!([granted(700.0, 1), granted(700.0, 2)], [300.0, 100.0]);
        assert_eq!([granted(150.0, 0), granted(150.0, 1)], [90.0, 30.0]);
    }
}

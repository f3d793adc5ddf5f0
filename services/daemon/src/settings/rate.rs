//! A link's rate, as operators write it.

use std::str::FromStr;

/// Below this, a single TLS record could take longer than an origin may stay silent.
const LEAST_BITS: f64 = 16_000.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct LinkRate {
    bits_a_second: f64,
}

impl LinkRate {
    pub(crate) fn bytes_a_second(self) -> f64 {
        self.bits_a_second / 8.0
    }
}

impl FromStr for LinkRate {
    type Err = &'static str;

    /// A capital `B` is a byte. A bare number is refused, since it could be meant either way.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let bits = || {
            let text = text.trim();
            let (number, unit) = text.split_at(text.find(char::is_alphabetic)?);
            let unit = ["/s", "ps"].iter().find_map(|it| unit.strip_suffix(it)).unwrap_or(unit);
            let (prefix, bits) = match unit.strip_suffix('B') {
                Some(prefix) => (prefix.to_lowercase(), 8.0),
                None => {
                    let unit = unit.to_lowercase();
                    (["bits", "bit", "b"].iter().find_map(|it| unit.strip_suffix(it))?.into(), 1.0)
                }
            };
            let scale = match &*prefix {
                "" => 1.0,
                "k" => 1e3,
                "m" => 1e6,
                "g" => 1e9,
                "ki" => f64::from(1 << 10),
                "mi" => f64::from(1 << 20),
                "gi" => f64::from(1 << 30),
                _ => return None,
            };
            Some(number.trim().parse::<f64>().ok()? * scale * bits).filter(|bits| bits.is_finite())
        };
        match bits() {
            Some(bits_a_second @ LEAST_BITS..) => Ok(Self { bits_a_second }),
            Some(_) => Err("expected 16kbit or more; for no limit, leave the setting out"),
            None => Err("expected a rate with its unit, such as 8Mbit, 512kbit or 1MB/s"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_is_read_in_bits_or_bytes() {
        let bytes = |text: &str| text.parse().ok().map(LinkRate::bytes_a_second);
        for text in ["8Mbit", "8 mbit/s", "8Mbps", "8000kbit", "0.008Gbit", "1MB/s", "1000 kB"] {
            assert_eq!(bytes(text), Some(1e6), "{text}");
        }
        assert_eq!(bytes("1MiB/s"), Some(1_048_576.0));
        for bad in ["", "8", "8M", "Mbit", "-8Mbit", "0Mbit", "1kbit", "8 Mbot", "NaNbit", "8é"] {
            assert_eq!(bytes(bad), None, "{bad}");
        }
    }
}

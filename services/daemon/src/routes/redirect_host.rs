//! The hosts to which a route follows redirects.

use std::{fmt, str::FromStr};

use http::uri::Authority;

use super::url::without_port;
use crate::settings::Value;

/// A host, or with `*.` in front all that lie below one. Without a port, it has them all.
#[derive(Clone, Debug)]
pub(crate) struct RedirectHost {
    name: String,
    port: Option<u16>,
}

impl Value for RedirectHost {}

impl FromStr for RedirectHost {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const EXPECTED: &str = "expected a host, with or without a port, such as \
                                store.example.com:9000 or *.example.com";
        let text = text.trim();
        let plain = text.strip_prefix("*.").unwrap_or(text);
        let authority: Authority = plain.parse().map_err(|_| EXPECTED)?;
        let port = authority.port_u16();
        if authority.host().is_empty()
            || plain.contains(['*', '@'])
            || (port.is_none() && authority.host() != plain)
        {
            return Err(EXPECTED);
        }
        Ok(Self { name: without_port(text).trim_end_matches('.').to_ascii_lowercase(), port })
    }
}

impl fmt::Display for RedirectHost {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)?;
        self.port.map_or(Ok(()), |port| write!(f, ":{port}"))
    }
}

impl RedirectHost {
    /// `host` is in lower case.
    pub(crate) fn covers(&self, host: &str, port: u16) -> bool {
        let host = host.trim_end_matches('.');
        self.port.is_none_or(|ours| ours == port)
            && self.name.strip_prefix('*').map_or(self.name == host, |end| host.ends_with(end))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_covers_itself_and_a_wildcard_only_what_lies_below_it() {
        let covers =
            |listed: &str, host, port| listed.parse::<RedirectHost>().unwrap().covers(host, port);
        assert!(covers("Store.example", "store.example.", 9000) && covers("[::1]:81", "[::1]", 81));
        assert!(covers("*.example:443", "a.b.example", 443));
        assert!(!covers("store.example:443", "store.example", 80));
        assert!(!covers("*.example", "badexample", 80) && !covers("example", "a.example", 80));
        for wrong in ["", "*", "https://a", "a/b", "a:b", "a:99999", "u@a", "a*.b", ":80"] {
            assert!(wrong.parse::<RedirectHost>().is_err(), "{wrong}");
        }
    }
}

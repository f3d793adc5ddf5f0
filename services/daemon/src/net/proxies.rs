//! Which origins are reached through which HTTP proxy.

use std::{convert::Infallible, fmt, str::FromStr, sync::Arc};

use http::Uri;
use hyper_util::client::proxy::matcher::{Intercept, Matcher};
use ipnet::IpNet;

/// `--origin-proxy`
#[derive(Clone, PartialEq, Eq)]
pub(crate) enum ProxySetting {
    FromEnvironment,
    Url(String),
}

impl ProxySetting {
    /// As it was given, with any password.
    pub(crate) fn text(&self) -> &str {
        match self {
            Self::FromEnvironment => "env",
            Self::Url(url) => url,
        }
    }
}

/// [`Proxies::new`] checks the URL. A refusal here would be shown with the text, and its password.
impl FromStr for ProxySetting {
    type Err = Infallible;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Ok(match text.trim() {
            "env" => Self::FromEnvironment,
            url => Self::Url(url.into()),
        })
    }
}

/// The URL may hold a password.
impl fmt::Debug for ProxySetting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.text().rsplit('@').next().unwrap_or_default())
    }
}

/// An exception is for a host, whatever port it names.
fn without_port(exception: &str) -> &str {
    let exception = exception.trim();
    let split = exception.split_once(':').filter(|(_, port)| port.parse::<u16>().is_ok());
    split.map_or(exception, |(host, _)| host)
}

fn is_usable(url: &str) -> bool {
    let origin = Uri::from_static("http://origin.invalid/");
    let proxy = Matcher::builder().all(url).build().intercept(&origin);
    proxy.is_some_and(|proxy| {
        let uri = proxy.uri();
        let is_bare_host = uri.authority().map(|it| it.as_str()) == uri.host();
        uri.scheme_str() == Some("http") && (is_bare_host || uri.port().is_some())
    })
}

#[derive(Clone, Default)]
pub(crate) struct Proxies(Option<Arc<Matcher>>);

impl Proxies {
    /// `exceptions` are reached directly. No error repeats a URL.
    pub(crate) fn new(
        setting: Option<&ProxySetting>,
        exceptions: &[String],
        variable: impl Fn(&str) -> Option<String>,
    ) -> Result<Self, String> {
        let in_any_case = |name: &str| {
            let set = [name, &name.to_lowercase()].map(&variable).into_iter().flatten();
            set.map(|text| text.trim().to_owned()).find(|text| !text.is_empty())
        };
        let url = |name| match in_any_case(name).or_else(|| in_any_case("ALL_PROXY")) {
            Some(url) if !is_usable(&url) => Err(format!("{name} is no http:// URL")),
            url => Ok(url.unwrap_or_default()),
        };
        let is_bad_block = |it: &&String| it.contains('/') && it.trim().parse::<IpNet>().is_err();
        if let Some(block) = exceptions.iter().find(is_bad_block) {
            return Err(format!(
                "its exception {block:?} is no block of addresses, such as 10.0.0.0/8"
            ));
        }
        let mut exceptions = exceptions.to_vec();
        let matcher = match setting {
            None => return Ok(Self(None)),
            Some(ProxySetting::Url(url)) if is_usable(url) => Matcher::builder().all(url),
            Some(ProxySetting::Url(_)) => {
                return Err("expected `env`, or a URL such as http://proxy.example:3128".into());
            }
            Some(ProxySetting::FromEnvironment) => {
                exceptions.extend(in_any_case("NO_PROXY"));
                Matcher::builder().https(url("HTTPS_PROXY")?).http(url("HTTP_PROXY")?)
            }
        };
        let exceptions: Vec<_> =
            exceptions.iter().flat_map(|list| list.split(',')).map(without_port).collect();
        // The matcher takes `*` for all names, but not for all addresses.
        let is_ever_used = !exceptions.contains(&"*");
        Ok(Self(is_ever_used.then(|| matcher.no(exceptions.join(",")).build().into())))
    }

    pub(crate) fn for_origin(&self, uri: &Uri) -> Option<Intercept> {
        self.0.as_ref()?.intercept(uri)
    }
}

impl fmt::Debug for Proxies {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Proxies").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_environment_counts_only_if_the_setting_says_so() {
        let variable = |name: &str| match name {
            "https_proxy" => Some("http://user:secret@secure:1".into()),
            "HTTP_PROXY" => Some("plain:2".into()),
            "NO_PROXY" => Some("10.0.0.0/8, .campus.example".into()),
            _ => None,
        };
        let next_hops = |setting: Option<&str>| {
            let setting = setting.map(|text| text.parse().unwrap());
            let proxies = Proxies::new(setting.as_ref(), &["near".into()], variable).unwrap();
            ["https://a", "http://a", "https://10.1.2.3", "http://x.campus.example", "http://near"]
                .map(|url| proxies.for_origin(&Uri::from_static(url)))
                .map(|proxy| {
                    proxy
                        .map(|proxy| proxy.uri().authority().unwrap().to_string())
                        .unwrap_or_default()
                })
        };
        assert_eq!(next_hops(None), [""; 5]);
        assert_eq!(next_hops(Some("env")), ["secure:1", "plain:2", "", "", ""]);
        assert_eq!(next_hops(Some("http://own:3")), ["own:3", "own:3", "own:3", "own:3", ""]);
    }

    #[test]
    fn an_exception_may_be_a_star_or_have_a_port_but_not_be_a_bad_block() {
        let is_direct = |exception: &str| {
            let proxies =
                Proxies::new("http://p:1".parse().ok().as_ref(), &[exception.into()], |_| None);
            proxies
                .map(|it| it.for_origin(&Uri::from_static("https://10.0.0.2:8443")).is_none())
                .ok()
        };
        let exceptions = ["*", "10.0.0.2:8443", "10.0.0.3", "::1", "10.0.0.0/99"];
        assert_eq!(
            exceptions.map(is_direct),
            [Some(true), Some(true), Some(false), Some(false), None]
        );
    }

    #[test]
    fn a_proxy_that_cannot_be_used_is_refused_and_no_password_is_shown() {
        for bad in ["", "socks5://a:1", "https://a:1", "http://a:port", "http://a b"] {
            assert!(Proxies::new(bad.parse().ok().as_ref(), &[], |_| None).is_err(), "{bad}");
        }
        let variable = |name: &str| (name == "HTTPS_PROXY").then(|| "socks5://u:secret@a".into());
        let refusal = Proxies::new(Some(&ProxySetting::FromEnvironment), &[], variable);
        assert_eq!(refusal.unwrap_err(), "HTTPS_PROXY is no http:// URL");
        assert_eq!(format!("{:?}", "http://u:secret@a:1".parse::<ProxySetting>()), "Ok(a:1)");
    }
}

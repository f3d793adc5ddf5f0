//! For sites that must go out through an HTTP proxy.

use std::{fmt, str::FromStr, sync::Arc};

use bytes::Bytes;
use http::{Request, Uri, header, uri::Authority};
use http_body_util::Empty;
use hyper::client::conn::http1;
use hyper_util::{
    client::proxy::matcher::{Intercept, Matcher},
    rt::TokioIo,
};

use super::dialer::Io;
use crate::{net::BoxError, origin::errors::host};

/// `--origin-proxy`
#[derive(Clone, PartialEq, Eq)]
pub(crate) enum ProxySetting {
    FromEnvironment,
    Url(String),
}

impl FromStr for ProxySetting {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.trim() {
            "env" => Ok(Self::FromEnvironment),
            url if is_usable(url) => Ok(Self::Url(url.into())),
            _ => Err("expected `env`, or a URL such as http://proxy.example:3128"),
        }
    }
}

/// The URL may hold a password.
impl fmt::Debug for ProxySetting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::FromEnvironment => f.write_str("env"),
            Self::Url(url) => f.write_str(url.rsplit('@').next().unwrap_or_default()),
        }
    }
}

fn is_usable(url: &str) -> bool {
    let origin = Uri::from_static("http://origin.invalid/");
    let proxy = Matcher::builder().all(url).build().intercept(&origin);
    proxy.is_some_and(|proxy| {
        let has_bad_port = host(proxy.uri()).rsplit(']').next().is_some_and(|it| it.contains(':'))
            && proxy.uri().port().is_none();
        proxy.uri().scheme_str() == Some("http") && !has_bad_port
    })
}

/// Which origins are reached through which proxy.
#[derive(Clone, Default)]
pub(crate) struct Proxies(Option<Arc<Matcher>>);

impl Proxies {
    /// `exceptions` are reached directly. The error says what is wrong with the environment.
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
        let mut exceptions = exceptions.to_vec();
        let matcher = match setting {
            None => return Ok(Self(None)),
            Some(ProxySetting::Url(url)) => Matcher::builder().all(url),
            Some(ProxySetting::FromEnvironment) => {
                exceptions.extend(in_any_case("NO_PROXY"));
                Matcher::builder().https(url("HTTPS_PROXY")?).http(url("HTTP_PROXY")?)
            }
        };
        Ok(Self(Some(matcher.no(exceptions.join(",")).build().into())))
    }

    pub(super) fn for_origin(&self, uri: &Uri) -> Option<Intercept> {
        self.0.as_ref()?.intercept(uri)
    }
}

impl fmt::Debug for Proxies {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Proxies").finish_non_exhaustive()
    }
}

/// Has the `proxy` at the other end of `stream` connect it to an HTTPS `origin`.
pub(super) async fn tunnel(
    stream: impl Io,
    proxy: &Intercept,
    origin: &Authority,
) -> Result<impl Io, BoxError> {
    let target = format!("{}:{}", origin.host(), origin.port_u16().unwrap_or(443));
    let mut request =
        Request::connect(&target).header(header::HOST, &target).body(Empty::<Bytes>::new())?;
    let credentials = proxy.basic_auth().map(|it| (header::PROXY_AUTHORIZATION, it.clone()));
    request.headers_mut().extend(credentials);

    let (mut sender, driver) =
        http1::Builder::new().title_case_headers(true).handshake(TokioIo::new(stream)).await?;
    tokio::spawn(driver.with_upgrades());
    let reply = sender.send_request(request).await.map_err(|error| failure(proxy, &error))?;
    if !reply.status().is_success() {
        return Err(failure(proxy, &format_args!("it answered {}", reply.status())));
    }
    Ok(TokioIo::new(hyper::upgrade::on(reply).await?))
}

pub(super) fn failure(proxy: &Intercept, cause: &dyn fmt::Display) -> BoxError {
    format!("the proxy {}: {cause}", host(proxy.uri())).into()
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
                .map(|proxy| proxy.map(|proxy| host(proxy.uri()).to_owned()).unwrap_or_default())
        };
        assert_eq!(next_hops(None), [""; 5]);
        assert_eq!(next_hops(Some("env")), ["secure:1", "plain:2", "", "", ""]);
        assert_eq!(next_hops(Some("http://own:3")), ["own:3", "own:3", "own:3", "own:3", ""]);
    }

    #[test]
    fn a_proxy_that_cannot_be_used_is_refused_and_no_password_is_shown() {
        for bad in ["", "socks5://a:1", "https://a:1", "http://a:port", "http://a b"] {
            assert!(bad.parse::<ProxySetting>().is_err(), "{bad}");
        }
        let variable = |name: &str| (name == "HTTPS_PROXY").then(|| "socks5://u:secret@a".into());
        let refusal = Proxies::new(Some(&ProxySetting::FromEnvironment), &[], variable);
        assert_eq!(refusal.unwrap_err(), "HTTPS_PROXY is no http:// URL");
        assert_eq!(format!("{:?}", "http://u:secret@a:1".parse::<ProxySetting>()), "Ok(a:1)");
    }
}

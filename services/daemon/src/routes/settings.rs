//! The settings that a route can have. A flag, or a key at the top of the config file, sets one for
//! all routes. The same key in a `[[route]]` table sets it for that route alone.

use std::path::{Path, PathBuf};

use cloudlet_core::{HeaderGlob, Price, Rules, Tariff};

use super::{
    RedirectHost,
    header_edits::{HeaderFile, HeaderLine, Unwanted},
    query::ParameterGlob,
};
use crate::{
    rights::{Expected, TokenCheck},
    settings::{Amount, Network, settings},
};

settings! {
    pub(crate) struct RouteSettings {
        ["Caching (also per route)"]
        /// The settings that the cache uses, which the core declares
        rules: Rules,
        /// A request header that names no user, beside the usual ones; * stands for any text. Repeatable
        harmless_header("GLOB"): Vec<HeaderGlob>,
        /// A query parameter that is left out of the key, and still sent; * stands for any text. Repeatable
        ignore_query("GLOB"): Vec<ParameterGlob>,
        /// A query parameter that stays in the key, while all others are left out. Repeatable
        keep_query("GLOB"): Vec<ParameterGlob>,
        /// A host to which the node follows redirects, without the client's credentials. Repeatable
        follow_redirects("HOST[:PORT]"): Vec<RedirectHost>,

        ["Proxying (also per route)"]
        /// Send the origin the client's Host
        preserve_host("BOOL"): bool,
        /// Send the origin X-Forwarded-For, -Proto and -Host
        forwarded("BOOL"): bool,
        /// An address or block of proxies whose X-Forwarded headers are believed. Repeatable
        trusted_proxy("CIDR"): Vec<Network>,
        /// Put the site's name in place of the origin's in redirects, links and cookies
        rewrite_origin("BOOL"): bool = "true",
        /// "Name: value", to send the origin in place of any from the client. Repeatable
        set_request_header("LINE"): Vec<HeaderLine>,
        /// "Name: file", the same with a value that is read from a file. Repeatable
        request_header_file("LINE"): Vec<HeaderFile>,
        /// A client's header that neither the cache nor the origin sees. Repeatable
        remove_request_header("GLOB"): Vec<Unwanted>,
        /// "Name: value", to send clients in place of any from the origin. Repeatable
        set_response_header("LINE"): Vec<HeaderLine>,
        /// "Name: file", the same with a value that is read from a file. Repeatable
        response_header_file("LINE"): Vec<HeaderFile>,
        /// An origin's header that clients do not get. Repeatable
        remove_response_header("GLOB"): Vec<Unwanted>,

        ["Prices and rights (also per route)"]
        /// What the provider charges for each download, in a currency's smallest unit
        price("N"): Amount = "0",
        /// And for each of its bytes
        price_per_byte("N"): Amount = "0",
        /// What a node earns for each copy that it gives a peer; less than the price
        rebate("N"): Amount = "0",
        /// And for each of its bytes
        rebate_per_byte("N"): Amount = "0",
        /// Serve only clients with a JWT that one of these keys has signed: a file, or a JWKS URL
        token_keys("SOURCE"): Option<PathBuf>,
        /// The `aud` that tokens must have
        token_audience("TEXT"): Option<String>,
        /// The `iss` that tokens must have
        token_issuer("TEXT"): Option<String>,
    }
}

impl RouteSettings {
    /// The file or URL of the keys. A route opts out of the node's keys with an empty one.
    fn key_source(&self) -> Option<&Path> {
        self.token_keys.as_deref().filter(|source| !source.as_os_str().is_empty())
    }

    /// The files that a route with these settings reads.
    pub(crate) fn files(&self) -> Vec<PathBuf> {
        let secrets = self.request_header_file.iter().chain(&self.response_header_file);
        secrets.map(|file| file.path.clone()).chain(self.key_source().map(Into::into)).collect()
    }

    pub(super) fn tariff(&self) -> Result<Option<Tariff>, String> {
        let download = Price::new(self.price.0, self.price_per_byte.0);
        let rebate = Price::new(self.rebate.0, self.rebate_per_byte.0);
        let is_set = [download, rebate] != [Price::default(); 2];
        is_set.then(|| Tariff::new(download, rebate)).transpose().map_err(|error| error.to_string())
    }

    pub(super) fn token_check(&self) -> Result<Option<TokenCheck>, String> {
        let expected =
            Expected { audience: self.token_audience.clone(), issuer: self.token_issuer.clone() };
        if self.token_keys.is_none() && (expected.audience.is_some() || expected.issuer.is_some()) {
            return Err("an audience or an issuer needs token-keys".into());
        }
        let check = self.key_source().map(|source| TokenCheck::new(source, expected));
        check.transpose().map_err(|error| error.to_string())
    }
}

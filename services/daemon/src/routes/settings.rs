//! The settings that a route can have. A flag, or a key at the top of the config file, sets one for
//! all routes. The same key in a `[[route]]` table sets it for that route alone.

use std::path::{Path, PathBuf};

use cloudlet_core::{Price, Rules, Tariff};

use crate::{
    rights::{Expected, TokenCheck},
    settings::{Amount, settings},
};

settings! {
    pub(crate) struct RouteSettings {
        ["Caching (also per route)"]
        /// The settings that the cache uses, which the core declares
        rules: Rules,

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
    pub(crate) fn key_source(&self) -> Option<&Path> {
        self.token_keys.as_deref().filter(|source| !source.as_os_str().is_empty())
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

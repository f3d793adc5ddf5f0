//! A content provider's terms: its prices, and the tokens that it asks of users.

use std::{path::PathBuf, sync::Arc};

use cloudlet_core::{Price, Tariff};

use super::{ConfigError, Sources, file::Table, values::Amount};
use crate::rights::{Expected, Guard};

const HEADING: &str = "Prices and rights (also per route)";

#[derive(Clone, Debug, Default, clap::Args)]
pub(super) struct TermSettings {
    /// What the provider charges for each download, in a currency's smallest unit [default: 0]
    #[arg(long, env = "CLOUDLET_PRICE", value_name = "N", help_heading = HEADING)]
    price: Option<Amount>,

    /// And for each of its bytes [default: 0]
    #[arg(long, env = "CLOUDLET_PRICE_PER_BYTE", value_name = "N", help_heading = HEADING)]
    price_per_byte: Option<Amount>,

    /// What a node earns for each copy that it gives a peer; less than the price [default: 0]
    #[arg(long, env = "CLOUDLET_REBATE", value_name = "N", help_heading = HEADING)]
    rebate: Option<Amount>,

    /// And for each of its bytes [default: 0]
    #[arg(long, env = "CLOUDLET_REBATE_PER_BYTE", value_name = "N", help_heading = HEADING)]
    rebate_per_byte: Option<Amount>,

    /// Serve only clients with a JWT that one of these keys has signed: a file, or a JWKS URL
    #[arg(long, env = "CLOUDLET_TOKEN_KEYS", value_name = "SOURCE", help_heading = HEADING)]
    token_keys: Option<PathBuf>,

    /// The `aud` that tokens must have
    #[arg(long, env = "CLOUDLET_TOKEN_AUDIENCE", value_name = "TEXT", help_heading = HEADING)]
    token_audience: Option<String>,

    /// The `iss` that tokens must have
    #[arg(long, env = "CLOUDLET_TOKEN_ISSUER", value_name = "TEXT", help_heading = HEADING)]
    token_issuer: Option<String>,
}

impl TermSettings {
    /// Takes from `table` whatever is not set.
    pub(super) fn complete_from(&mut self, table: &mut Table) -> Result<(), ConfigError> {
        table.fill("price", &mut self.price)?;
        table.fill("price-per-byte", &mut self.price_per_byte)?;
        table.fill("rebate", &mut self.rebate)?;
        table.fill("rebate-per-byte", &mut self.rebate_per_byte)?;
        table.fill_path("token-keys", &mut self.token_keys)?;
        table.fill("token-audience", &mut self.token_audience)?;
        table.fill("token-issuer", &mut self.token_issuer)
    }

    /// These, and the node's where a route has none of its own.
    pub(super) fn or(self, node: &Self) -> Self {
        Self {
            price: self.price.or(node.price),
            price_per_byte: self.price_per_byte.or(node.price_per_byte),
            rebate: self.rebate.or(node.rebate),
            rebate_per_byte: self.rebate_per_byte.or(node.rebate_per_byte),
            token_keys: self.token_keys.or_else(|| node.token_keys.clone()),
            token_audience: self.token_audience.or_else(|| node.token_audience.clone()),
            token_issuer: self.token_issuer.or_else(|| node.token_issuer.clone()),
        }
    }

    pub(super) fn tariff(&self) -> Result<Option<Tariff>, String> {
        let price = |object: Option<Amount>, byte: Option<Amount>| {
            Price::new(object.unwrap_or_default().0, byte.unwrap_or_default().0)
        };
        let (download, rebate) =
            (price(self.price, self.price_per_byte), price(self.rebate, self.rebate_per_byte));
        let is_set = [download, rebate] != [Price::default(); 2];
        is_set.then(|| Tariff::new(download, rebate)).transpose().map_err(|error| error.to_string())
    }

    /// Empty keys, as on a route that opts out of the node's, mean none.
    pub(super) fn guard(&self, sources: &mut Sources) -> Result<Option<Arc<Guard>>, String> {
        let expected =
            Expected { audience: self.token_audience.clone(), issuer: self.token_issuer.clone() };
        match &self.token_keys {
            None if expected.audience.is_some() || expected.issuer.is_some() => {
                Err("an audience or an issuer needs token-keys".into())
            }
            Some(keys) if !keys.as_os_str().is_empty() => {
                sources.add([keys.clone()]);
                Guard::new(keys, expected)
                    .map(|guard| Some(guard.into()))
                    .map_err(|error| error.to_string())
            }
            _ => Ok(None),
        }
    }
}

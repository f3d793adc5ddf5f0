//! A content provider's keys, and the tokens that they have signed.

use bytes::Bytes;
use foldhash::HashMap;
use jsonwebtoken::{
    AlgorithmFamily, DecodingKey, Validation, decode, decode_header,
    errors::ErrorKind,
    jwk::{Jwk, PublicKeyUse},
};
use parking_lot::RwLock;
use serde::Deserialize;

use super::{Denial, Expected};

const MAX_KEYS: usize = 32;
const MAX_TOKEN: usize = 8 * 1024;

/// When the tokens that have been verified take this much, all are forgotten.
const MAX_REMEMBERED: usize = 16 << 20;

pub(super) struct Keys {
    /// Each with its `kid`, if it has one.
    keys: Vec<(Option<String>, DecodingKey)>,
    /// A signature takes longer to check than a hit to serve, so each is checked once.
    verified: RwLock<Verified>,
}

#[derive(Default)]
struct Verified {
    by_token: HashMap<Bytes, Grant>,
    /// About how much memory they take.
    bytes: usize,
}

#[derive(Deserialize)]
pub(super) struct Grant {
    /// URL prefixes, with spaces between.
    #[serde(default)]
    pub(super) scope: String,
    pub(super) exp: f64,
    #[serde(default)]
    pub(super) nbf: f64,
}

impl Keys {
    /// Reads a JWK set, one JWK, or a PEM public key. Only a file may hold a shared secret.
    pub(super) fn parse(text: &str, may_be_secret: bool) -> Result<Self, &'static str> {
        let keys: Vec<_> = match serde_json::from_str::<serde_json::Value>(text) {
            Ok(json) => {
                let all =
                    json["keys"].as_array().cloned().unwrap_or_else(|| vec![json]).into_iter();
                let known = all.filter_map(|jwk| serde_json::from_value::<Jwk>(jwk).ok());
                let for_signing =
                    known.filter(|jwk| jwk.common.public_key_use != Some(PublicKeyUse::Encryption));
                for_signing
                    .filter_map(|jwk| {
                        Some((jwk.common.key_id.clone(), DecodingKey::from_jwk(&jwk).ok()?))
                    })
                    .collect()
            }
            Err(_) if text.contains("PRIVATE KEY") => {
                return Err("this is a private key; give the public one");
            }
            Err(_) => {
                let readers =
                    [DecodingKey::from_rsa_pem, DecodingKey::from_ec_pem, DecodingKey::from_ed_pem];
                let pem = text
                    .split(['\r', '\n'])
                    .map(str::trim)
                    .filter(|line| !line.is_empty())
                    .collect::<Vec<_>>()
                    .join("\n");
                readers
                    .iter()
                    .find_map(|read| read(pem.as_bytes()).ok())
                    .map(|key| (None, key))
                    .into_iter()
                    .collect()
            }
        };
        let keys: Vec<_> = keys
            .into_iter()
            .filter(|(_, key)| may_be_secret || key.family() != AlgorithmFamily::Hmac)
            .collect();
        match keys.len() {
            0 => Err("expected a JWK set or a PEM public key, with a key for signatures"),
            1..=MAX_KEYS => Ok(Self { keys, verified: RwLock::default() }),
            _ => Err("there are more than 32 keys"),
        }
    }

    /// Has `judge` decide on what `token` grants, if one of the keys has signed it.
    pub(super) fn check(
        &self,
        token: &[u8],
        expected: &Expected,
        judge: impl Fn(&Grant) -> Result<(), Denial>,
    ) -> Result<(), Denial> {
        if let Some(grant) = self.verified.read().by_token.get(token) {
            return judge(grant);
        }
        let grant = self.verify(token, expected)?;
        let verdict = judge(&grant);
        let mut verified = self.verified.write();
        verified.bytes += 2 * token.len() + 128;
        if verified.bytes > MAX_REMEMBERED {
            *verified = Verified::default();
        }
        verified.by_token.insert(Bytes::copy_from_slice(token), grant);
        verdict
    }

    fn verify(&self, token: &[u8], expected: &Expected) -> Result<Grant, Denial> {
        let header = Some(token)
            .filter(|token| token.len() <= MAX_TOKEN)
            .and_then(|token| decode_header(token).ok());
        let header = header.ok_or(Denial::Invalid("the token is not a JWT of up to 8 KiB"))?;
        let mut rules = Validation::new(header.alg);
        // Times are judged on every request, and not only on this first one.
        rules.validate_exp = false;
        rules.validate_aud = expected.audience.is_some();
        rules.required_spec_claims.extend(expected.audience.as_ref().map(|_| "aud".into()));
        rules.required_spec_claims.extend(expected.issuer.as_ref().map(|_| "iss".into()));
        rules.aud = expected.audience.clone().map(|audience| [audience].into());
        rules.iss = expected.issuer.clone().map(|issuer| [issuer].into());

        // A key is only ever used with its own family of algorithms, whatever the token says.
        let fitting = self.keys.iter().filter(|(id, key)| {
            key.family().algorithms().contains(&header.alg)
                && (id.is_none() || header.kid.is_none() || *id == header.kid)
        });
        for (_, key) in fitting {
            return match decode(token, key, &rules).map_err(|error| error.into_kind()) {
                Ok(data) => Ok(data.claims),
                Err(ErrorKind::InvalidAudience | ErrorKind::InvalidIssuer) => Err(Denial::Invalid(
                    "the token is for another audience, or from another issuer",
                )),
                Err(ErrorKind::Json(_) | ErrorKind::MissingRequiredClaim(_)) => {
                    Err(Denial::Invalid(
                        "the token lacks a claim that it needs, or has a malformed one",
                    ))
                }
                Err(_) => continue,
            };
        }
        Err(Denial::WrongKey)
    }
}

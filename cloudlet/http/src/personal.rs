//! Which requests are personal: those that may tell the origin who is asking.

use http::HeaderName;

const CREDENTIAL_WORDS: [&str; 9] =
    ["auth", "cookie", "key", "passw", "secret", "session", "signature", "token", "user-id"];

/// Whether a request header's name suggests that it carries a credential or names a user.
pub fn is_credential(name: &HeaderName) -> bool {
    CREDENTIAL_WORDS.iter().any(|word| name.as_str().contains(word))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_credential_is_known_by_a_word_anywhere_in_its_name() {
        let is_one = |name| is_credential(&HeaderName::from_static(name));
        for name in ["authorization", "cookie", "x-api-key", "x-client-secret", "x-user-id"] {
            assert!(is_one(name), "{name}");
        }
        for name in ["accept", "user-agent", "range", "cache-control"] {
            assert!(!is_one(name), "{name}");
        }
    }
}

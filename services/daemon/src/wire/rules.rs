//! A route's rules on their way to a peer. A setting without a field of its own in the message
//! travels by its name in the call's metadata, so a new one needs no change here.

use std::time::Duration;

use cloudlet_core::{HarmlessHeaders, Rules, Share};
use cloudlet_proto::peer;
use tonic::{
    Request, Status,
    metadata::{MetadataMap, MetadataValue},
};

use super::invalid;

/// The metadata key that has a `name=value` entry for each setting sent by name.
const BY_NAME: &str = "cloudlet-setting-bin";

/// The metadata key that has an entry for each header that the route has declared harmless.
const HARMLESS: &str = "cloudlet-harmless";

/// The settings that have a field of their own, and `cache_post`, which only a door needs.
const NOT_SENT_BY_NAME: [&str; 10] = [
    "consistency",
    "ttl",
    "store_set_cookie",
    "max_ttl",
    "estimator",
    "stale_risk",
    "override_lifetime",
    "stale_limit",
    "lease",
    "cache_post",
];

/// Makes a call that carries what the route of `request` has set. `message` builds its message
/// around the encoded fields.
pub(crate) fn call_about<M>(
    request: &cloudlet_core::Request,
    message: impl FnOnce(peer::v1::Rules) -> M,
) -> Request<M> {
    let mut call = call_with_rules(request.rules(), message);
    for glob in request.harmless().declared().iter().flat_map(|glob| glob.to_string().parse()) {
        call.metadata_mut().append(HARMLESS, glob);
    }
    call
}

pub(crate) fn decode_harmless(metadata: &MetadataMap) -> HarmlessHeaders {
    metadata.get_all(HARMLESS).iter().filter_map(|glob| glob.to_str().ok()?.parse().ok()).collect()
}

fn call_with_rules<M>(rules: Rules, message: impl FnOnce(peer::v1::Rules) -> M) -> Request<M> {
    let mut call = Request::new(message(fields(rules)));
    for setting in
        Rules::SETTINGS.iter().filter(|setting| !NOT_SENT_BY_NAME.contains(&setting.name))
    {
        if let Some(text) = setting.text_if_set(&rules) {
            let entry = format!("{}={text}", setting.name);
            call.metadata_mut().append_bin(BY_NAME, MetadataValue::from_bytes(entry.as_bytes()));
        }
    }
    call
}

fn fields(rules: Rules) -> peer::v1::Rules {
    let millis = |time: Duration| time.as_millis() as u64;
    peer::v1::Rules {
        mode: rules.mode.as_str().into(),
        ttl_millis: millis(rules.ttl),
        store_set_cookie: rules.store_set_cookie,
        max_ttl_millis: millis(rules.max_ttl),
        estimator: rules.estimator.as_str().into(),
        stale_risk: rules.stale_risk.get(),
        override_lifetime: rules.override_lifetime,
        stale_limit_millis: millis(rules.stale_limit),
        lease_millis: rules.lease.map(millis),
        restricted: rules.is_restricted,
    }
}

/// Reads the rules of a call. It ignores a setting that only a later version knows.
pub(crate) fn decode_rules(
    sent: Option<peer::v1::Rules>,
    metadata: &MetadataMap,
) -> Result<Rules, Status> {
    let sent = sent.unwrap_or_default();
    let mut rules = Rules::default();
    rules.mode = sent.mode.parse().map_err(invalid)?;
    rules.ttl = Duration::from_millis(sent.ttl_millis);
    rules.store_set_cookie = sent.store_set_cookie;
    rules.max_ttl = Duration::from_millis(sent.max_ttl_millis);
    rules.estimator = sent.estimator.parse().map_err(invalid)?;
    rules.stale_risk =
        Share::new(sent.stale_risk).ok_or_else(|| invalid("the risk is no share"))?;
    rules.override_lifetime = sent.override_lifetime;
    rules.stale_limit = Duration::from_millis(sent.stale_limit_millis);
    rules.is_restricted = sent.restricted;
    rules.lease = sent.lease_millis.map(Duration::from_millis);
    for entry in metadata.get_all_bin(BY_NAME) {
        let entry = entry.to_bytes().map_err(invalid)?;
        let entry = str::from_utf8(&entry).map_err(invalid)?;
        let (name, text) =
            entry.split_once('=').ok_or_else(|| invalid("a setting has no value"))?;
        if let Some(setting) = Rules::SETTINGS.iter().find(|setting| setting.name == name) {
            rules = setting.set(rules, text).map_err(invalid)?;
        }
    }
    Ok(rules)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_setting_that_the_cache_uses_reaches_a_peer() {
        let samples = ["true", "false", "push", "average", "12.5%", "90s"];
        for setting in Rules::SETTINGS.iter().filter(|setting| setting.name != "cache_post") {
            for rules in samples.iter().flat_map(|text| setting.set(Rules::default(), text)) {
                let (metadata, _, sent) = call_with_rules(rules, Some).into_parts();
                assert_eq!(decode_rules(sent, &metadata).unwrap(), rules, "{}", setting.name);
            }
        }
    }

    #[test]
    fn a_setting_sent_by_name_is_read_and_an_unknown_one_is_ignored() {
        let (mut metadata, _, sent) = call_with_rules(Rules::default(), Some).into_parts();
        assert!(metadata.is_empty());
        for entry in ["of_a_later_version=1", "ttl=5s"] {
            metadata.append_bin(BY_NAME, MetadataValue::from_bytes(entry.as_bytes()));
        }
        assert_eq!(decode_rules(sent, &metadata).unwrap().ttl, Duration::from_secs(5));
    }

    #[test]
    fn a_setting_that_cannot_be_read_is_refused() {
        for entry in [&b"ttl"[..], b"ttl=soon", b"ttl=\xff"] {
            let (mut metadata, _, sent) = call_with_rules(Rules::default(), Some).into_parts();
            metadata.append_bin(BY_NAME, MetadataValue::from_bytes(entry));
            assert_eq!(
                decode_rules(sent, &metadata).unwrap_err().code(),
                tonic::Code::InvalidArgument
            );
        }
    }
}

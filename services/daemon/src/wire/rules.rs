//! A route's rules on their way to a peer. A setting without a field of its own in the message
//! travels by its name, so a new one needs no change here.

use std::time::Duration;

use cloudlet_core::{Rules, Share};
use cloudlet_proto::peer;
use tonic::Status;

use super::invalid;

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

pub(crate) fn encode_rules(rules: Rules) -> peer::v1::Rules {
    let millis = |time: Duration| time.as_millis() as u64;
    let others = Rules::SETTINGS.iter().filter(|setting| !NOT_SENT_BY_NAME.contains(&setting.name));
    let others = others
        .filter_map(|setting| Some(format!("{}={}", setting.name, setting.text_if_set(&rules)?)));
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
        others: others.collect(),
    }
}

pub(crate) fn decode_rules(sent: &peer::v1::Rules) -> Result<Rules, Status> {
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
    for (name, text) in sent.others.iter().filter_map(|other| other.split_once('=')) {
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
                assert_eq!(decode_rules(&encode_rules(rules)).unwrap(), rules, "{}", setting.name);
            }
        }
    }

    #[test]
    fn a_setting_sent_by_name_is_read_and_an_unknown_one_is_ignored() {
        let mut sent = encode_rules(Rules::default());
        assert!(sent.others.is_empty());
        sent.others = vec!["of_a_later_version=1".into(), "ttl=5s".into()];
        assert_eq!(decode_rules(&sent).unwrap().ttl, Duration::from_secs(5));
    }
}

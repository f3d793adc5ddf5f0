//! TLS to cloudlets. What may go in plaintext off loopback is tested by tests/system/sdk/network.

use std::fs;

use super::*;

impl Ca {
    /// Starts a node with a certificate for `name`.
    async fn node(&self, site: &Site, name: &str) -> Node {
        let file = site.dir().join(format!("{name}.pem"));
        fs::write(&file, self.issue(name)).unwrap();
        let file = file.to_str().unwrap();
        site.node(name, &[], &["--tls-cert-file", file, "--tls-key-file", file]).await
    }
}

#[tokio::test]
async fn only_a_cloudlet_with_a_certificate_from_the_apps_ca_is_used() {
    let origin = echo().await;
    let ca = Ca::new();
    let site = Site::new(&origin);
    let ours = ca.node(&site, "edge.example").await;
    let strangers =
        [Ca::new().node(&site, "stranger.example").await, site.node("plain", &[], &[]).await];
    let trusting = || builder(&[]).trust(ca.0.pem());

    let client = trusting().build().unwrap();
    client.found(strangers.iter().map(address)).unwrap();
    assert_eq!(source(&client, &origin, "/a").await, Source::Direct);
    assert_eq!(origin.fetches(), 1);
    assert!(client.discover().await[0].problem.as_ref().unwrap().contains("certificate"));

    client.found([&strangers[0], &ours].map(address)).unwrap();
    assert_eq!(source(&client, &origin, "/a").await, Source::Origin);

    for (name, expected) in [("edge.example", Source::Local), ("other.example", Source::Direct)] {
        let client = trusting().cloudlet(address(&ours)).cloudlet_name(name).build().unwrap();
        assert_eq!(source(&client, &origin, "/a").await, expected);
    }
    assert_eq!(source(&super::client(&ours), &origin, "/a").await, Source::Direct);
    let states = trusting().cloudlet(address(&ours)).build().unwrap().states();
    assert_eq!(states.list().await.unwrap(), []);
}

#[tokio::test]
async fn the_clouds_certificate_is_checked_by_its_own_roots_and_name() {
    let origin = echo().await;
    let ca = Ca::new();
    let site = Site::new(&origin);
    let server = ca.node(&site, "localhost").await;
    let url = |host| format!("https://{host}:{}/a", server.process.addresses().http.port());

    let client = builder(&[]).trust_for_cloud(ca.0.pem()).build().unwrap();
    assert_eq!(summary(client.get(url("localhost"))).await, "direct: /a");
    assert!(matches!(client.get(url("127.0.0.1")).await, Err(Error::Untrusted { .. })));
    let client = builder(&[]).trust(ca.0.pem()).build().unwrap();
    assert!(matches!(client.get(url("localhost")).await, Err(Error::Untrusted { .. })));
}

#[test]
fn a_ca_is_read_however_it_was_saved_and_a_bad_or_missing_one_is_refused() {
    let pem = Ca::new().0.pem();
    let utf16: Vec<u8> =
        format!("\u{feff}{pem}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    for good in [utf16, format!("\u{feff}{}", pem.replace('\n', "\r\n    ")).into()] {
        builder(&[]).trust(good).build().unwrap();
    }
    let not_x509 = "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----";
    for bad in ["", &pem[..200], not_x509] {
        assert!(
            matches!(builder(&[]).trust(bad).build(), Err(Error::InvalidCertificate(_))),
            "{bad}"
        );
    }
    assert!(matches!(builder(&[]).mdns().build(), Err(Error::NoCa)));
    assert!(matches!(builder(&[]).build().unwrap().found(["127.0.0.1:1"]), Err(Error::NoCa)));
}

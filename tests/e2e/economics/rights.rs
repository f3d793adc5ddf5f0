//! Routes that need a token from the content provider.

use std::sync::{Arc, Mutex};

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use cloudlet_core::Clock;
use cloudlet_sdk::Client;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use rcgen::{KeyPair, PKCS_ED25519};
use tonic::Code;

use super::*;

struct Provider(KeyPair);

impl Provider {
    fn new() -> Self {
        Self(KeyPair::generate_for(&PKCS_ED25519).unwrap())
    }

    fn jwks(&self) -> String {
        let x = BASE64.encode(self.0.public_key_raw());
        json!({"keys": [{"kty": "new kind"}, {"kty": "OKP", "crv": "Ed25519", "x": x}]}).to_string()
    }

    /// For `/paid` for an hour, but for the `changes` to its claims.
    fn token(&self, changes: Value) -> String {
        let key = EncodingKey::from_ed_pem(self.0.serialize_pem().as_bytes()).unwrap();
        signed(Algorithm::EdDSA, &key, changes)
    }
}

fn signed(algorithm: Algorithm, key: &EncodingKey, changes: Value) -> String {
    let mut claims = json!({"scope": "/other /paid", "exp": now() + 3600, "aud": "edge"});
    claims.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    format!("Bearer {}", jsonwebtoken::encode(&Header::new(algorithm), &claims, key).unwrap())
}

fn now() -> u64 {
    Clock::start().now().as_millis() / 1000
}

/// Guards `/paid`, to which `/alias` also leads. Returns the flag.
fn config(site: &Site, origin: &Origin, keys: &str) -> String {
    let text = format!(
        "[[route]]\nprefix = '/paid'\norigin = '{0}'\ntoken-keys = '{keys}'\ntoken-audience = 'edge'\n\
         [[route]]\nprefix = '/alias'\nstrip-prefix = true\norigin = '{0}'",
        origin.url
    );
    fs::write(site.dir().join("config"), text).unwrap();
    format!("--config={}", site.dir().join("config").display())
}

#[tokio::test]
async fn one_copy_serves_all_who_are_entitled_and_nobody_else() {
    let origin = Origin::new(|request| match request.headers().contains_key("authorization") {
        true => fresh().sized("film"),
        false => http::Response::builder().status(401).sized("the origin says no"),
    })
    .await;
    let site = Site::new(&origin);
    let provider = Provider::new();
    let pem = provider.0.public_key_pem();
    fs::write(site.dir().join("provider.pem"), format!("\u{feff}{}", pem.replace('\n', "\r\n")))
        .unwrap();
    let guarded: [_; 2] = site.nodes(&[&config(&site, &origin, "provider.pem")]).await;
    let unguarded = site.node("c", &guarded, &[]).await;
    unguarded.sees(&["a", "b", "c"]).await;

    for (user, (node, door)) in
        guarded.iter().flat_map(|node| DOORS.map(|door| (node, door))).enumerate()
    {
        let token = provider
            .token(json!({"sub": user.to_string(), "scope": format!("{}/paid/", origin.url)}));
        assert_eq!(
            node.get(door, "/paid/film", &[("authorization", &token)]).await.text().await,
            "film"
        );
    }
    let url = format!("{}/paid/film", origin.url);
    let token = provider.token(json!({})).replace("Bearer ", "");
    let app = Client::builder()
        .cloudlet(guarded[0].process.addresses().grpc.to_string())
        .deadline(std::time::Duration::from_secs(9));
    let app = app.token_provider(move |_| std::future::ready(Some(token.clone()))).build().unwrap();
    assert_eq!(app.get(&url).await.unwrap().bytes().await.unwrap(), "film");
    assert_eq!(origin.fetches(), 1);

    let unsigned = format!(
        "Bearer {}.{}.",
        BASE64.encode(r#"{"alg":"none"}"#),
        provider.token(json!({})).split('.').nth(1).unwrap()
    );
    for (token, status) in [
        ("".into(), 401),
        ("Bearer nonsense".into(), 401),
        (unsigned, 401),
        (
            signed(Algorithm::HS256, &EncodingKey::from_secret(pem.as_bytes()).unwrap(), json!({})),
            401,
        ),
        (Provider::new().token(json!({})), 401),
        (provider.token(json!({"exp": now() - 1})), 401),
        (provider.token(json!({"exp": null})), 401),
        (provider.token(json!({"nbf": now() + 600})), 401),
        (provider.token(json!({"aud": "another"})), 401),
        (provider.token(json!({"scope": "/paid/fil http:// http://127.0.0.1/"})), 403),
        (provider.token(json!({"scope": ""})), 403),
    ] {
        let node = &guarded[0];
        let headers = [("authorization", &*token)];
        for door in [Door::Http1, Door::Http2] {
            let refused = node.get(door, "/paid/film", &headers).await;
            assert_eq!(refused.status, status, "{token}");
            assert!(
                refused.header("www-authenticate").starts_with("Bearer")
                    && refused.text().await.starts_with("cloudlet: ")
            );
        }
        let code = node.grpc_get(node.request("/paid/film", &headers)).await.err().unwrap().code();
        assert_eq!(
            code,
            if status == 401 { Code::Unauthenticated } else { Code::PermissionDenied }
        );
    }
    assert_eq!(origin.fetches(), 1);

    let bypassing = [("authorization", &*provider.token(json!({}))), ("cache-control", "no-store")];
    let passed_on = guarded[0].get(Door::Http1, "/paid/other", &bypassing).await;
    assert_eq!(passed_on.header("cloudlet-restricted"), "?1");

    for (node, path) in [(&guarded[0], "/alias/paid/film"), (&unguarded, "/paid/film")] {
        assert_eq!(node.get(Door::Http1, path, &[]).await.text().await, "the origin says no");
        assert_eq!(
            node.get(Door::Http1, path, &[("cache-control", "only-if-cached, max-stale")])
                .await
                .status,
            504
        );
    }
}

#[tokio::test]
async fn keys_are_fetched_renewed_and_kept_for_a_restart_while_the_cloud_is_down() {
    let old = Provider::new();
    let new = Provider::new();
    let published = Arc::new(Mutex::new(Some(old.jwks())));
    let keys = published.clone();
    let origin =
        Origin::new(move |request| match (keys.lock().unwrap().clone(), request.uri().path()) {
            (Some(jwks), "/jwks") => fresh().sized(jwks),
            (Some(_), _) => fresh().sized("film"),
            (None, _) => http::Response::builder().status(503).sized(""),
        })
        .await;
    let site = Site::new(&origin);
    let flag = config(&site, &origin, &format!("{}/jwks", origin.url));
    let mut node = site.bare("a", &[&flag]).await;
    let status = async |node: &Node, provider: &Provider| {
        let reply = node
            .get(Door::Http1, "/paid/film", &[("authorization", &provider.token(json!({})))])
            .await;
        let status = reply.status;
        assert_eq!(reply.text().await == "film", status == 200);
        status
    };
    eventually("it has the keys", async || status(&node, &old).await == 200).await;
    *published.lock().unwrap() = Some(new.jwks());
    eventually("it has the new key", async || status(&node, &new).await == 200).await;
    assert_eq!(status(&node, &old).await, 401);

    *published.lock().unwrap() = None;
    node.end(Signal::TERM).await;
    let node = site.bare("a", &[&flag]).await;
    assert_eq!([status(&node, &new).await, status(&node, &old).await], [200, 401]);
}

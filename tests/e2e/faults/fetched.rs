//! What a node of an earlier release has fetched and kept: keys for tokens, and a VM state.

use aws_lc_rs::digest::{SHA256, digest};

use super::*;

const ARCHIVE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/fixtures/1/fetched.tar.gz");

/// A site with the fixture in its folder. Its origin serves neither keys nor states.
async fn unpacked() -> (Site, Origin) {
    let origin = Origin::new(|request| match request.uri().path() {
        "/paid" => fresh().sized("film"),
        _ => http::Response::builder().status(503).sized(""),
    })
    .await;
    let site = Site::new(&origin);
    let mut tar = std::process::Command::new("tar");
    assert!(tar.args(["-xzf", ARCHIVE]).current_dir(site.dir()).status().unwrap().success());
    (site, origin)
}

#[tokio::test]
async fn keys_for_tokens_of_format_1_are_used_while_their_server_is_down() {
    let (site, origin) = unpacked().await;
    // The file is named for the URL of the keys, and this origin has another port than the fixture's.
    let file_for = |origin: &str| {
        let hash = digest(&SHA256, format!("{origin}/jwks").as_bytes());
        let name = u128::from_be_bytes(hash.as_ref()[..16].try_into().unwrap());
        site.dir().join(format!("b/token-keys-{name:032x}.json"))
    };
    fs::rename(file_for("http://127.0.0.1:17080"), file_for(&origin.url)).unwrap();
    let config = site.dir().join("config");
    let route = format!(
        "[[route]]\nprefix = '/paid'\norigin = '{0}'\ntoken-keys = '{0}/jwks'\ntoken-audience = 'edge'",
        origin.url
    );
    fs::write(&config, route).unwrap();

    let node = site.bare("b", &[&format!("--config={}", config.display())]).await;
    let token = format!("Bearer {}", fs::read_to_string(site.dir().join("token.txt")).unwrap());
    assert_eq!(
        node.get(Door::Http1, "/paid", &[("authorization", &token)]).await.text().await,
        "film"
    );
    assert_eq!(node.get(Door::Http1, "/paid", &[]).await.status, 401);
}

#[tokio::test]
async fn a_cached_state_of_format_1_is_pulled_while_the_vm_origin_is_down() {
    let (site, origin) = unpacked().await;
    let node = site.bare("b", &[&format!("--vm-origin={}/export", origin.url)]).await;
    let pulled = pull(&node, "base", &content(4, 40_960)).await.unwrap();
    assert_eq!(pulled.local_bytes, 40_960);
}

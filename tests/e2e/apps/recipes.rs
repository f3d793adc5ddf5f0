//! The config files of docs/recipes.md. Those for real programs are run in tests/system/operate.

use super::*;

const PAGE: &str = include_str!("../../../docs/recipes.md");

fn recipes() -> impl Iterator<Item = (&'static str, &'static str)> {
    PAGE.split("\n## ").skip(1).map(|section| {
        let file = section.split("```").nth(1).unwrap().strip_prefix("toml").unwrap();
        (section.lines().next().unwrap(), file)
    })
}

fn recipe(title: &str) -> &'static str {
    recipes().find(|&(found, _)| found == title).unwrap().1
}

#[tokio::test]
async fn every_recipe_is_valid_as_it_stands() {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("tiles.key"), "key").unwrap();
    assert_eq!(recipes().count(), 10, "each recipe needs a test that runs it");
    for (title, file) in recipes() {
        fs::write(dir.path().join("c.toml"), file).unwrap();
        let (status, _, error) = run(dir.path(), "check-config --config c.toml").await;
        assert_eq!(status, 0, "{title}: {error}");
    }
}

#[tokio::test]
async fn an_api_whose_key_stays_on_the_nodes() {
    let mirror = Origin::new(|request| {
        let head = fresh().header("set-cookie", "track=1").header("x-quota-left", "9");
        head.sized(format!(
            "{} {}{}",
            request.uri(),
            header(&request, "x-api-key"),
            header(&request, "cookie")
        ))
    })
    .await;
    let dead = ReservedPort::new();
    let site = Site::new(&mirror);
    fs::write(site.dir().join("tiles.key"), "key\n").unwrap();
    let config = recipe("An API whose key stays on the nodes")
        .replace("https://tiles.example.com", &format!("http://{}", dead.address()))
        .replace("https://mirror.example.com", &mirror.url);
    for node in &pair_with(&site, &config).await {
        let got = node.get(Door::Http1, "/tiles/1.png", &[("cookie", "mine")]).await;
        let names = ["set-cookie", "x-quota-left", "access-control-allow-origin"];
        assert_eq!(names.map(|name| got.header(name)), ["", "", "*"]);
        assert_eq!(got.text().await, "/v2/1.png key");
    }
    assert_eq!(mirror.fetches(), 1);
}

#[tokio::test]
async fn an_apps_api() {
    let origin = echo().await;
    let site = Site::new(&origin);
    let config = recipe("An app's API").replace("https://api.example.com", &origin.url);
    let nodes = pair_with(&site, &config).await;
    for (path, fetches) in [("/menu", 1), ("/account/orders", 2)] {
        origin.forget();
        for (node, model) in nodes.iter().zip(["a", "b"]) {
            let headers = [("x-app-version", "7"), ("x-device-model", model)];
            assert_eq!(node.get(Door::Grpc, path, &headers).await.text().await, path);
        }
        assert_eq!(origin.fetches(), fetches, "{path}");
    }
}

#[tokio::test]
async fn behind_a_load_balancer() {
    let origin = Origin::new(|request| {
        let location =
            format!("{}://{}/new", header(&request, "x-forwarded-proto"), header(&request, "host"));
        let head = Response::builder().status(301).header("location", location);
        head.header("last-modified", "Sun, 09 Sep 2001 01:46:40 GMT").sized("")
    })
    .await;
    let site = Site::new(&origin);
    let config = recipe("Behind a load balancer")
        .replace("http://www.example.com", &origin.url)
        .replace("10.0.0.0/8", "127.0.0.0/8");
    for (node, client) in pair_with(&site, &config).await.iter().zip(["192.0.2.1", "192.0.2.2"]) {
        let headers = [
            ("host", "campus.test"),
            ("x-forwarded-for", client),
            ("x-forwarded-proto", "https"),
            ("x-amzn-trace-id", client),
        ];
        let got = node.get(Door::Http1, "/old", &headers).await;
        assert_eq!(got.header("location"), "https://campus.test/new");
    }
    assert_eq!(origin.fetches(), 1);
    assert_eq!(origin.last_headers()["x-forwarded-for"], "192.0.2.1, 127.0.0.1");
}

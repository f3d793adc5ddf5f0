//! `serve-offline`: what it serves while the origin is out of reach, and what it never does.

use tokio::time::advance;

use super::*;

const TWO_DAYS: Duration = Duration::from_secs(2 * 24 * 60 * 60);

fn offline(headers: &str) -> Request {
    let rules = Rules { serve_offline: true, ..Rules::default() };
    Request::get(Key::new("/a"), parse_headers(headers), rules)
}

fn cut_link(cloud: &Cloud) {
    *cloud.fault.lock() = Some(Err(Error::Unreachable("down".into())));
}

async fn is_served(node: &Node, request: Request) -> bool {
    let Ok(reply) = node.cache.get(request).await else { return false };
    reply.source == Source::Stale && read(reply).await.unwrap() == content(1, 10)
}

#[tokio::test(start_paused = true)]
async fn any_nodes_copy_is_served_whatever_the_directives_say_and_only_with_the_setting() {
    for told in [
        "max-age=60",
        "no-cache",
        "max-age=1, must-revalidate",
        "s-maxage=1",
        "max-age=1, stale-if-error=0",
    ] {
        let cloud = Cloud::serving(&format!("Cache-Control: {told}\nETag: \"1\""), content(1, 10));
        let [holder, other] = &site(&cloud);
        holder.get("/a", "").await;
        other.sees(&[holder], None);
        advance(TWO_DAYS).await;
        cut_link(&cloud);
        for asked in [
            "",
            "Cache-Control: max-age=0",
            "Cache-Control: no-cache",
            "Pragma: no-cache",
            "Cache-Control: no-store",
            "Cache-Control: min-fresh=9",
        ] {
            assert!(is_served(holder, offline(asked)).await, "{told}; {asked}");
            assert!(is_served(other, offline(asked)).await, "{told}; {asked}");
            let refusal = holder.cache.get(request("/a", asked)).await.unwrap_err().to_string();
            assert!(refusal.starts_with("down. A stored copy is withheld"), "{refusal}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_gateways_error_counts_as_an_outage_and_the_origins_own_does_not() {
    let cloud = Cloud::serving(FRESH, content(1, 10));
    let node = Node::alone(&cloud, 64);
    node.get("/a", "").await;
    advance(TWO_DAYS).await;
    for (status, is_outage) in [(502, true), (504, true), (500, false), (503, false), (403, false)]
    {
        *cloud.fault.lock() = Some(Ok(StatusCode::from_u16(status).unwrap()));
        assert_eq!(is_served(&node, offline("")).await, is_outage, "{status}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_users_copy_goes_to_that_user_alone_and_nobody_else_hears_of_it() {
    let told = [
        "no-cache",
        "max-age=0",
        "max-age=60",
        "public, no-cache",
        "s-maxage=60",
        "max-age=60, must-revalidate",
        "public, max-age=0",
    ];
    for (told, name) in
        told.iter().flat_map(|told| ["Cookie", "Authorization", "X-Api-Key"].map(|it| (told, it)))
    {
        let cloud = Cloud::serving(&format!("Cache-Control: {told}\nETag: \"1\""), content(1, 10));
        let [holder, other] = &site(&cloud);
        let own = format!("{name}: ann");
        holder.get("/a", &own).await;
        other.sees(&[holder], None);
        advance(TWO_DAYS).await;
        cut_link(&cloud);
        for (node, asked) in [holder, other]
            .into_iter()
            .flat_map(|node| [(node, String::new()), (node, format!("{name}: bob"))])
        {
            assert!(!is_served(node, offline(&asked)).await, "{told}; {asked}");
            assert_eq!(
                node.cache.get(request("/a", &asked)).await.unwrap_err().to_string(),
                "down"
            );
        }
        assert_eq!(
            is_served(holder, offline(&own)).await,
            holder.cache.stats().objects == 1,
            "{told}; {own}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_users_copy_that_a_parent_has_shared_for_a_time_is_not_shared_for_longer() {
    for told in ["s-maxage=60", "max-age=60, must-revalidate"] {
        let headers = format!("Cache-Control: {told}\nCloudlet-Personal: ?1");
        let cloud = Cloud::serving(&headers, content(1, 10));
        let node = Node::alone(&cloud, 64);
        node.get("/a", "").await;
        assert_eq!(node.cache.stats().objects, 1);
        advance(TWO_DAYS).await;
        cut_link(&cloud);
        assert!(!is_served(&node, offline("")).await, "{told}");
    }
}

#[tokio::test(start_paused = true)]
async fn nor_is_one_that_a_peer_has_taken_meanwhile() {
    for told in ["s-maxage=60", "max-age=60, must-revalidate"] {
        let cloud = Cloud::serving(&format!("Cache-Control: {told}"), content(1, 10));
        let [holder, other] = &site(&cloud);
        holder.get("/a", "Cookie: ann").await;
        other.sees(&[holder], None);
        other.get("/a", "").await;
        idle().await;
        assert_eq!((cloud.fetches(), other.cache.stats().objects), (1, 1));
        advance(TWO_DAYS).await;
        cut_link(&cloud);
        assert!(!is_served(other, offline("")).await, "{told}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_restricted_copy_stays_on_its_route_and_a_purged_one_is_gone() {
    let cloud = Cloud::serving(&format!("{FRESH}\nSurrogate-Key: menu"), content(1, 10));
    let node = Node::alone(&cloud, 64);
    let rules = Rules { serve_offline: true, is_restricted: true, ..Rules::default() };
    let with_token =
        || Request::get(Key::new("/a"), parse_headers("Authorization: Bearer a"), rules);
    read(node.cache.get(with_token()).await.unwrap()).await.unwrap();
    advance(TWO_DAYS).await;
    cut_link(&cloud);
    assert!(is_served(&node, with_token()).await && !is_served(&node, offline("")).await);
    node.cache.purge(vec![Purge::new(Scope::Tag, "menu").unwrap()]).await;
    assert!(!is_served(&node, with_token()).await);
}

#[tokio::test(start_paused = true)]
async fn a_reply_that_could_never_be_reused_is_kept_for_outages_and_for_nothing_else() {
    let cloud = Cloud::serving("", content(1, 10));
    let node = Node::alone(&cloud, 64);
    for round in 1..=2 {
        let get = async |_| read(node.cache.get(offline("")).await.unwrap()).await.unwrap();
        together(&cloud, (0..3).map(get)).await;
        assert_eq!(cloud.fetches(), 3 * round);
    }
    idle().await;
    cut_link(&cloud);
    assert!(is_served(&node, offline("")).await);
    assert!(!is_served(&node, request("/a", "")).await);
}

//! A web page of another site cannot drive a node.

use super::*;

#[tokio::test]
async fn a_page_of_another_site_is_refused_even_under_a_name_that_leads_here() {
    let origin = echo().await;
    let site = Site::new(&origin);
    let [node] = &site.nodes(&[]).await;
    let at = node.process.addresses();
    let own_page = format!("http://{}", at.admin);
    for (headers, status) in [
        (&[("origin", &*own_page)][..], 200),
        (&[("host", "localhost:1"), ("sec-fetch-site", "same-origin")], 200),
        (&[("origin", "http://other.example")], 403),
        (&[("origin", "null")], 403),
        (&[("sec-fetch-site", "cross-site")], 403),
        (&[("host", "other.example"), ("origin", "http://other.example")], 403),
    ] {
        assert_eq!(node.admin("/api/v1/site", headers).await.status, status, "{headers:?}");
        let purge =
            send(at.admin, false, "POST", "/api/v1/purge", headers, r#"{"tag": "a"}"#).await;
        assert_eq!(purge.status, status, "{headers:?}");
    }
    let call = "/cloudlet.v1.SiteService/Purge";
    let page = [("origin", "http://other.example")];
    let posted = send(at.grpc, false, "POST", call, &page, "\0\0\0\0\x03\x1a\x01a").await;
    assert_eq!(posted.header("grpc-status"), "7");
    assert_eq!(node.metric("cloudlet_purges_total").await, 2);
}

//! Tenants that cannot hurt each other.

use crate::support::{Server, batch, distinct};

const QUOTA: &str = r#"
[[quotas]]
prefix = "tenant.*."
max_memory = "1MiB"
max_sketches = 3
"#;

fn usage(server: &Server, metric: &str, tenant: &str) -> Option<f64> {
    server
        .metric(&format!("topkd_quota_{metric}{{quota=\"tenant.*.\",prefix=\"tenant.{tenant}.\"}}"))
}

#[test]
fn each_tenant_has_its_own_limits_on_every_way_in_and_after_a_restart() {
    let mut server = Server::with_config(QUOTA);
    let long = |from: usize| distinct(from..from + 50, 4000);
    let full =
        (0..20).find(|&at| server.post("tenant.a.x/insert", long(50 * at)).status != 200).unwrap();
    server.post("tenant.a.x/insert", long(50 * full)).refused(507, "quota_exceeded");
    server.post("tenant.a.x/insert", long(0)).ok();
    server.post("tenant.a.x/delete", long(0)).ok();
    server.post("tenant.b.x/insert", long(0)).ok();
    assert!((600e3..=1_048_576.0).contains(&usage(&server, "memory_bytes", "a").unwrap()));
    server
        .post("tenant.a.y/merge", r#"{"sources": ["tenant.a.x"]}"#)
        .refused(507, "quota_exceeded");
    server
        .post("tenant.a.y/import", server.get("tenant.a.x/export").body)
        .refused(507, "quota_exceeded");
    server
        .post("tenant.a.y/restore", server.get("tenant.a.x/backup").body)
        .refused(507, "quota_exceeded");

    ["y", "z"].iter().for_each(|name| drop(server.put(&format!("tenant.b.{name}"), "").ok()));
    server.kill();
    let server = server.try_again().unwrap();
    server.post("tenant.b.w/insert", batch("a")).refused(507, "quota_exceeded");
    assert_eq!(["sketches", "sketches_limit"].map(|it| usage(&server, it, "b")), [Some(3.0); 2]);
    assert_eq!(server.delete("tenant.b.z").status, 204);
    server.post("tenant.b.w/insert", batch("a")).ok();
    assert_eq!(server.delete("tenant.a.x").status, 204);
    assert_eq!(usage(&server, "sketches", "a"), None);
}

#[test]
fn a_reload_applies_quotas_to_the_sketches_that_exist() {
    let server = Server::with_config("");
    (0..4).for_each(|at| drop(server.put(&format!("tenant.a.{at}"), "").ok()));
    assert!(server.reload(QUOTA));
    assert_eq!(usage(&server, "sketches", "a"), Some(4.0));
    server.put("tenant.a.4", "").refused(507, "quota_exceeded");
    server.post("tenant.a.0/insert", batch("a")).ok();
    assert!(server.reload(&QUOTA.replace('3', "5")));
    server.put("tenant.a.4", "").ok();
    assert_eq!(usage(&server, "sketches", "a"), Some(5.0));
}

#[test]
fn a_token_can_be_held_to_the_templates() {
    let server = Server::with_config(
        r#"
        token = "admin"
        tokens = [{secret = "held", scope = "write", prefixes = ["t."], templates_only = true}]
        templates = [{match = "t.*", spec = {capacity = 8}}]
        quotas = [{prefix = "t.", max_sketches = 9}, {prefix = "u.", max_sketches = 9}]
        "#,
    );
    let [admin, held] =
        ["admin", "held"].map(|it| server.with("authorization", &format!("Bearer {it}")));
    admin.put("t.large", r#"{"capacity": 5000}"#).ok();
    admin.put("u.other", "").ok();
    let export = admin.get("t.large/export").body;
    held.put("t.a", r#"{"capacity": 9}"#).refused(403, "forbidden");
    held.post("t.a/import", &export).refused(403, "forbidden");
    held.post("t.a/merge", r#"{"sources": ["t.large"]}"#).refused(403, "forbidden");
    held.put("t.a", r#"{"capacity": 8}"#).ok();
    assert_eq!(held.post("t.a/import", &export).ok()["spec"]["capacity"], 8);
    let page = held.get("/metrics").text();
    assert!(page.contains(r#"prefix="t.""#) && !page.contains(r#"prefix="u.""#));
}

#[test]
fn a_quota_that_cannot_work_stops_the_start() {
    for (toml, words) in [
        (r#"quotas = [{prefix = "a b", max_sketches = 1}]"#, "no name"),
        (r#"quotas = [{prefix = "a"}]"#, "limits nothing"),
    ] {
        assert!(Server::try_with_config(toml, &[]).err().unwrap().contains(words));
    }
}

//! Tokens, their scopes and prefixes, and web pages of other origins.

use crate::support::{Server, batch, eventually};

const TOKENS: &str = r#"
    log_level = "debug"
    tokens = [
        { secret = "secret-admin", scope = "admin" },
        { secret = "secret-writer", scope = "write" },
        { secret = "secret-reader", scope = "read" },
        { secret = "secret-team", scope = "admin", prefixes = ["team."] },
    ]"#;

#[test]
fn each_route_needs_its_scope_and_no_secret_is_logged() {
    let mut server = Server::with_config(TOKENS);
    let bearer = |who: &str| server.with("authorization", &format!("Bearer secret-{who}"));
    bearer("admin").put("s", "").ok();
    let read = [
        "GET s",
        "GET /v1/sketches",
        "GET s/topk",
        "GET s/query",
        "POST s/query",
        "GET s/heavy-hitters",
        "GET s/trending",
        "GET s/export",
        "GET /v1/topk",
        "GET /v1/query",
        "GET /v1/heavy-hitters",
        "POST /v1/plan",
        "GET /v1/cluster",
        "GET /metrics",
    ];
    let write = [
        "PUT s",
        "POST s/insert",
        "POST s/delete",
        "POST s/events",
        "POST s/merge",
        "POST s/import",
    ];
    let admin = ["POST s/reset", "GET s/backup", "POST s/restore", "DELETE s"];
    for (needed, routes) in [&read[..], &write, &admin].into_iter().enumerate() {
        for (method, path) in routes.iter().map(|route| route.split_once(' ').unwrap()) {
            for stranger in [server.client.clone(), bearer("unknown"), bearer("admin-and-more")] {
                let reply = stranger.send(method, path, b"").unwrap();
                reply.refused(401, "unauthenticated");
                assert!(reply.headers.contains_key("www-authenticate"));
            }
            for (held, who) in ["reader", "writer", "admin"].into_iter().enumerate() {
                let status = bearer(who).send(method, path, b"").unwrap().status;
                assert_eq!(
                    (status == 403, status == 401),
                    (held < needed, false),
                    "{who} {method} {path}"
                );
            }
        }
    }
    for open in ["/healthz", "/readyz", "/openapi.json", "/"] {
        assert_eq!(server.get(open).status, 200);
    }
    server.terminate();
    eventually("the log is whole", || server.log().contains("stopped"));
    assert!(server.log().contains("answered") && !server.log().contains("secret-"));
}

#[test]
fn a_prefix_hides_every_other_sketch() {
    let server = Server::with_config(TOKENS);
    let [admin, team] =
        ["admin", "team"].map(|who| server.with("authorization", &format!("Bearer secret-{who}")));
    admin.post("private/insert", batch("hidden:9")).ok();
    team.post("team.a/insert", batch("own")).ok();
    for refused in [
        team.get("private"),
        team.get("absent"),
        team.post("private/insert", batch("x")),
        team.post("team.a/merge", r#"{"sources": ["private"]}"#),
        team.post("private/merge", r#"{"sources": ["team.a"]}"#),
        team.get("/v1/topk?sketch=team.a&sketch=private"),
        team.get("/v1/topk?prefix=priv"),
    ] {
        refused.refused(403, "forbidden");
    }
    assert_eq!(team.get("/v1/topk?prefix=").counts(), "own:1");
    for page in [team.get("/v1/sketches").text(), team.get("/metrics").text()] {
        assert!(page.contains("team.a") && !page.contains("private"), "{page}");
    }
}

#[test]
fn a_page_of_another_origin_cannot_use_an_open_server() {
    let server = Server::start(&["--allowed-hosts", "stats.example:8443"]);
    for origin in ["https://other.example", "null", "http://127.0.0.1:1"] {
        server.with("origin", origin).post("s/insert", batch("a")).refused(403, "foreign_origin");
    }
    let rebound = server.with("host", "other.example");
    rebound.get("/v1/sketches").refused(403, "foreign_origin");
    rebound.with("origin", "http://other.example").put("s", "").refused(403, "foreign_origin");
    server.get("s").refused(404, "sketch_not_found");
    server.with("origin", &server.url).put("s", "").ok();
    server.with("host", "stats.example").with("origin", "https://stats.example").get("s").ok();
}

#[test]
fn listening_beyond_loopback_without_a_token_is_warned_of() {
    let warns = |args: &[&str]| Server::start(args).log().contains("NO TOKEN IS SET");
    assert!(warns(&["--listen", "0.0.0.0:0"]));
    assert!(!warns(&["--listen", "0.0.0.0:0", "--token", "t"]) && !warns(&[]));
}

#[test]
fn a_malformed_token_stops_the_start_and_is_not_shown() {
    for config in
        ["token = ''", "token = 12345", "token = 'a 12345'", "tokens = ['12345']", "token = x12345"]
    {
        let refusal = Server::try_with_config(config, &[]).err().unwrap();
        assert!(!refusal.contains("12345"), "{refusal}");
    }
}

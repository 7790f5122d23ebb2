//! SIGHUP.

use crate::support::{Server, batch, write_identity};

#[test]
fn tokens_and_templates_change_and_a_bad_file_changes_nothing() {
    let server = Server::with_config("token = \"old\"");
    let [old, new] = ["old", "new"].map(|it| server.with("authorization", &format!("Bearer {it}")));
    old.post("a/insert", batch("x")).ok();
    assert!(server.reload("token = \"new\"\ndefaults = {capacity = 7}"));
    old.get("a").refused(401, "unauthenticated");
    assert_eq!(new.put("b", "").ok()["spec"]["capacity"], 7);

    for bad in ["token = \"old\"\ndefaults = {capacity = 0}", "token = ", ""] {
        assert!(!server.reload(bad));
        assert_eq!(new.put("c", "").ok()["spec"]["capacity"], 7);
        assert_eq!(new.metric("topkd_config_last_reload_successful"), Some(0.0));
    }
    assert!(!server.log().contains("only a restart"));
    assert!(server.reload("token = \"new\"\nmax_sketches = 1"));
    assert!(server.log().contains("only a restart"));
    assert_eq!(new.metric("topkd_config_last_reload_successful"), Some(1.0));
}

#[test]
fn a_certificate_is_replaced() {
    let files = tempfile::TempDir::new().unwrap();
    let [cert, key] = write_identity(files.path());
    let toml = format!("tls_cert = {cert:?}\ntls_key = {key:?}");
    let server = Server::with_config(&toml);
    let is_trusted =
        || server.run(&["list", "--ca-cert", &cert, "--retry-for", "0"]).status.success();
    assert!(is_trusted());
    write_identity(files.path());
    assert!(!is_trusted());
    assert!(server.reload(&toml) && is_trusted());
    std::fs::write(&key, "").unwrap();
    assert!(!server.reload(&toml) && is_trusted());
}

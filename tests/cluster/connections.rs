//! The ways in which a node reaches NATS, and loses it.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::support::nats::{Nats, wait_for_balance};
use crate::support::{self, Server, batch, eventually};
use crate::{clients, run_exclusively, start, wait_for_lease_expiry};

/// The permissions that `docs/cluster.md` lists.
const PERMISSIONS: &str = r#"publish: ["topkd.>", "$KV.topkd_leases.>", "$JS.API.>", "_INBOX.>"], subscribe: ["topkd.>", "_INBOX.>"]"#;

fn user_with(permissions: &str) -> String {
    format!(
        "authorization {{ users: [{{user: a, permissions: {{ {permissions} }} }}] }}\nno_auth_user: a"
    )
}

#[test]
#[ignore = "needs NATS_SERVER"]
fn a_node_takes_credentials_and_tls_and_logs_no_password() {
    let _exclusive = run_exclusively();
    let files = tempfile::TempDir::new().unwrap();
    let [cert, key] = support::write_identity(files.path());
    for is_tls_first in [false, true] {
        let secured = format!(
            "authorization {{ user: topkd, password: \"s3cret@x\" }}\ntls {{ cert_file: {cert:?}, key_file: {key:?}, handshake_first: {is_tls_first} }}"
        );
        let nats = Nats::start(1, &secured);
        let join = |password: &str| {
            let url = nats.urls().replace("nats://", &format!("tls://topkd:{password}@"));
            Server::try_with_config(
                "nats_partitions = 1",
                &["--nats", &url, "--nats-ca-cert", &cert, "--log-level", "debug"],
            )
        };
        let rejection = join("n0t-it").err().unwrap();
        assert!(rejection.contains("password") && !rejection.contains("n0t-it"), "{rejection}");
        let node = join("s3cret%40x").unwrap();
        wait_for_balance([&node.client]);
        node.post("s/insert", batch("a")).ok();
        assert!(!node.log().contains("s3cret"));
    }
}

#[test]
#[ignore = "needs NATS_SERVER"]
fn a_leaf_node_in_front_of_a_cluster_gives_three_replicas() {
    let _exclusive = run_exclusively();
    let hub =
        Nats::with_jetstream(3, Some("domain: hub"), r#"leafnodes { listen: "127.0.0.1:{leaf}" }"#);
    let remote =
        format!(r#"leafnodes {{ remotes: [{{url: "nats://127.0.0.1:{}"}}] }}"#, hub.leaf_port());
    let leaf = Nats::with_jetstream(1, None, &remote);
    let mut nodes = start(&leaf, 2, &["--nats-domain", "hub", "--nats-partitions", "2"]);
    assert_eq!(hub.request("$JS.API.STREAM.INFO.topkd_log_0")["config"]["num_replicas"], 3);
    (0..4).for_each(|at| drop(nodes[0].post(&format!("s{at}/insert"), batch("a")).ok()));
    nodes.remove(0).kill();
    wait_for_balance(clients(&nodes));
    assert_eq!(nodes[0].get("/v1/topk?prefix=s").counts(), "a:4");
}

#[test]
#[ignore = "needs NATS_SERVER"]
fn an_absent_nats_is_logged_and_shown() {
    let _exclusive = run_exclusively();
    let mut nats = Nats::start(1, &user_with(PERMISSIONS));
    let nodes = start(&nats, 2, &["--nats-partitions", "2"]);
    let node = &nodes[0];
    node.post("s/insert", batch("a")).ok();
    nats.kill(0);
    wait_for_lease_expiry();
    assert!(
        node.get("s").refused(503, "unavailable")["detail"]
            .as_str()
            .unwrap()
            .contains("not connected")
    );
    assert_eq!(node.metric("topkd_nats_connected"), Some(0.0));
    assert!(node.log().contains("lost the connection to NATS"));
    nats.launch(0);
    eventually("it is back", || node.get("/v1/topk?prefix=").status == 200);
    assert_eq!(node.metric(r#"topkd_nats_errors_total{cause="not_permitted"}"#), Some(0.0));
}

#[test]
#[ignore = "needs NATS_SERVER"]
fn a_subject_that_is_not_permitted_is_named() {
    let _exclusive = run_exclusively();
    let denying =
        |subject: &str| Nats::start(1, &user_with(&format!(r#"publish: {{deny: ["{subject}"]}}"#)));
    let rejection = denying("$JS.API.>").try_node_of(support::this_build(), &[]).err().unwrap();
    assert!(rejection.contains("does not permit") && rejection.contains("$JS.API"), "{rejection}");

    let nats = denying("topkd.log.>");
    let node = nats.node(&["--nats-partitions", "1"]);
    eventually("readiness names it", || node.get("/readyz").text().contains("topkd.log.0"));

    let nats = denying("topkd.node.>");
    let nodes = start(&nats, 2, &["--nats-partitions", "2"]);
    let rejection = nodes[0].get("/v1/sketches").refused(503, "unavailable");
    assert!(rejection["detail"].as_str().unwrap().contains("topkd.node."), "{rejection}");
    assert!(nodes[0].metric(r#"topkd_nats_errors_total{cause="not_permitted"}"#) > Some(0.0));
}

/// A call that waited for the long timeout would exceed this client's own timeout.
#[test]
#[ignore = "needs NATS_SERVER"]
fn no_request_hangs_when_nats_restarts() {
    let _exclusive = run_exclusively();
    let mut nats = Nats::start(3, "");
    let nodes = start(&nats, 3, &["--nats-partitions", "6"]);
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        for number in 0..24 {
            let client = support::Client::with_timeout(
                &nodes[number % 3].url,
                std::time::Duration::from_secs(25),
            );
            let is_over = &is_over;
            scope.spawn(move || {
                for _ in (0..100_000).take_while(|_| !is_over.load(Relaxed)) {
                    assert!(matches!(
                        client.post(&format!("s{number}/insert"), batch("a")).status,
                        200 | 503
                    ));
                    assert!(matches!(client.get(&format!("s{number}")).status, 200 | 404 | 503));
                }
            });
        }
        for server in 0..3 {
            nats.terminate(server);
            nats.launch(server);
            wait_for_lease_expiry();
            wait_for_balance(clients(&nodes));
        }
        is_over.store(true, Relaxed);
    });
}

//! A feed whose sketches lie on several nodes.

use crate::run_exclusively;
use crate::support::nats::{Nats, wait_for_balance};
use crate::support::{Server, eventually};

#[test]
#[ignore = "needs NATS_SERVER"]
fn a_retry_after_a_failover_completes_a_feeds_write_and_doubles_nothing() {
    let _exclusive = run_exclusively();
    let nats = Nats::start(1, "");
    let config = r#"feeds = [{ name = "f", retries = "body", counts = [{ sketch = "t.{t}", item = "{i}", max_sketches = 30 }] }]"#;
    let join = || {
        Server::try_with_config(config, &["--nats", &nats.urls(), "--nats-partitions", "4"])
            .unwrap()
    };
    let mut nodes = vec![join(), join(), join()];
    wait_for_balance(crate::clients(&nodes));
    let body = |item: &str| {
        (0..40).map(|at| format!("{{\"t\": {at}, \"i\": \"{item}\"}}\n")).collect::<String>()
    };
    nodes[0].post("/v1/feeds/f", body("a")).ok();
    nodes.pop().unwrap().kill();
    // The first attempt may reach only some of the sketches. It is retried at another node.
    assert!([200, 503].contains(&nodes[0].post("/v1/feeds/f", body("b")).status));
    eventually("the retry succeeds", || nodes[1].post("/v1/feeds/f", body("b")).status == 200);
    assert_eq!(nodes[0].post("/v1/feeds/f", body("a")).ok()["duplicate"], true);
    assert_eq!(nodes[0].get("/v1/topk?prefix=t.").counts(), "a:40 b:40");
    assert_eq!(nodes[0].get("t.:other/topk").counts(), "a:10 b:10");
}

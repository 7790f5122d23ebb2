//! Top items on the metrics page: of a recent range, and of a sum of sketches.

use serde_json::json;

use crate::support::{Server, eventually};

const WINDOWS: &str = r#"
[defaults]
window = { span = "1h", step = "1m", clock = "event" }
metrics = { last = "5m" }
"#;

fn with_toplist(prefix: &str) -> String {
    format!("{WINDOWS}[[toplists]]\nname = 'paths'\nprefix = '{prefix}'\nlast = '5m'\nk = 1")
}

#[test]
fn the_page_shows_the_range_that_is_asked_for_and_follows_a_reload() {
    let server = Server::with_config(&with_toplist("paths."));
    for (name, weight) in [("paths.a", 2), ("paths.b", 3)] {
        let events = [("old", 50, 0), ("new", weight, 1800), ("cold", 1, 1800)]
            .map(|(item, weight, at)| json!({"item": item, "weight": weight, "time": 1_700_000_000 + at}));
        server.post(&format!("{name}/events"), json!(events).to_string()).ok();
    }
    let series = |of: &str, source: &str, item: &str| {
        server.metric(&format!("topkd_top_item_{of}{{{source},item=\"{item}\"}}"))
    };
    let (sketch, toplist) = (r#"sketch="paths.a""#, r#"toplist="paths""#);
    for of in ["weight", "lower", "upper"] {
        assert_eq!([series(of, sketch, "new"), series(of, toplist, "new")], [Some(2.0), Some(5.0)]);
        assert_eq!([series(of, sketch, "old"), series(of, toplist, "cold")], [None; 2]);
    }
    assert!(!server.reload(&with_toplist("no spaces")));
    assert!(server.reload(&with_toplist("paths.b")));
    eventually("it is reloaded", || series("weight", toplist, "new") == Some(3.0));
}

//! Writers that retry under keys or sequences, and the check that each batch counted once.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::{Client, batch, eventually};

const WRITERS: usize = 4;
/// For each writer. With it the sketches stay exact, and the test ends by itself.
const MAX_BATCHES: usize = 50_000;

#[derive(Default)]
struct Shared {
    nodes: Mutex<Vec<Client>>,
    acknowledged: Vec<AtomicUsize>,
    stop: AtomicBool,
    is_mixed: bool,
}

pub struct Writers {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<()>>,
    sketches: usize,
}

impl Writers {
    /// Plain sketches and keys, as every release has them.
    pub fn start(node: &Client, sketches: usize) -> Self {
        Self::spawn(node, sketches, false)
    }

    /// Also windows, `live` and sequences; and they wait out a full store.
    pub fn mixed(node: &Client, sketches: usize) -> Self {
        Self::spawn(node, sketches, true)
    }

    fn spawn(node: &Client, sketches: usize, is_mixed: bool) -> Self {
        for sketch in 0..sketches {
            let kind =
                ["", r#", "window": {"span": "1d", "step": "6h"}"#, r#", "algorithm": "live""#];
            let spec =
                format!(r#"{{"capacity": 250000{}}}"#, kind[if is_mixed { sketch % 3 } else { 0 }]);
            eventually("it is created", || node.put(&format!("w.{sketch}"), &spec).status < 300);
        }
        let acknowledged = (0..WRITERS).map(|_| AtomicUsize::new(0)).collect();
        let shared = Arc::new(Shared { acknowledged, is_mixed, ..Shared::default() });
        let spawn = |writer| {
            let shared = shared.clone();
            thread::spawn(move || write(&shared, writer, sketches))
        };
        let writers = Self { threads: (0..WRITERS).map(spawn).collect(), shared, sketches };
        writers.send_to([node]);
        writers
    }

    pub fn send_to<'a>(&self, nodes: impl IntoIterator<Item = &'a Client>) {
        let impatient = |node: &Client| Client::with_timeout(&node.url, Duration::from_secs(2));
        *self.shared.nodes.lock().unwrap() = nodes.into_iter().map(impatient).collect();
    }

    /// Returns once every writer has been through every sketch again.
    pub fn wait_for_progress(&self) {
        for acknowledged in &self.shared.acknowledged {
            let goal = acknowledged.load(Relaxed) + self.sketches.max(10) + 1;
            eventually("the writers make progress", || {
                assert!(!self.threads.iter().any(JoinHandle::is_finished), "a writer ended");
                acknowledged.load(Relaxed) >= goal
            });
        }
    }

    /// StopSignals the writers, and checks that `node` has each batch exactly once.
    pub fn check(mut self, node: &Client) {
        self.shared.stop.store(true, Relaxed);
        self.threads.drain(..).for_each(|thread| thread.join().unwrap());
        let mut expected = BTreeMap::new();
        for (writer, acknowledged) in self.shared.acknowledged.iter().enumerate() {
            let batches = acknowledged.load(Relaxed);
            expected.extend((0..batches).map(|number| (format!("{writer}-{number}"), 2)));
            expected.insert(format!("writer-{writer}"), batches as u64);
        }
        let answer = node.get("/v1/topk?prefix=w.&k=1000000").ok();
        assert_eq!(answer["exact"], true);
        let rows = answer["items"].as_array().unwrap().iter();
        let found: BTreeMap<_, _> = rows
            .map(|row| (row["item"].as_str().unwrap().to_owned(), row["count"].as_u64().unwrap()))
            .collect();
        let wrong: Vec<_> =
            expected.iter().filter(|&(item, count)| found.get(item) != Some(count)).collect();
        assert_eq!((wrong, found.len()), (Vec::new(), expected.len()));
    }
}

impl Drop for Writers {
    fn drop(&mut self) {
        self.shared.stop.store(true, Relaxed);
    }
}

fn write(shared: &Shared, writer: usize, sketches: usize) {
    let mut random = fastrand::Rng::with_seed(writer as u64);
    let mut any_node = || random.choice(shared.nodes.lock().unwrap().iter()).cloned();
    for number in (0..MAX_BATCHES).take_while(|_| !shared.stop.load(Relaxed)) {
        let (item, sketch) = (format!("{writer}-{number}"), format!("w.{}", number % sketches));
        let body = batch(&format!("{item}:3 writer-{writer}:2 {item}:-1 writer-{writer}:-1"));
        eventually("a batch is acknowledged", || {
            let send = |node: Client| {
                let (header, value) = match shared.is_mixed && writer.is_multiple_of(2) {
                    true => ("topkd-sequence", format!("{writer}:{number}")),
                    false => ("idempotency-key", item.clone()),
                };
                node.with(header, &value)
                    .send("POST", &format!("{sketch}/events"), body.as_bytes())
                    .ok()
            };
            let status = any_node().and_then(send).map(|reply| reply.status);
            assert!(
                matches!(status, None | Some(200 | 503))
                    || (shared.is_mixed && status == Some(507)),
                "{status:?}"
            );
            status == Some(200)
        });
        shared.acknowledged[writer].fetch_add(1, Relaxed);
        // Whichever node answers must already know of it.
        let read = any_node()
            .and_then(|node| node.send("GET", &format!("{sketch}/query?item={item}"), b"").ok());
        if let Some(reply) = read.filter(|reply| reply.status != 503) {
            assert_eq!(reply.counts(), format!("{item}:2"));
        }
        thread::sleep(Duration::from_millis(2));
    }
}

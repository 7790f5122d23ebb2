//! Every operation, large and small, at a server with a small limit, against exact counts.
//! `MIX_SEED` and `MIX_STEPS` give a longer run.

use std::collections::BTreeMap;

use fastrand::Rng;
use serde_json::{Value, json};

use crate::support::{Client, Reply, Server, eventually, setting};

const LIMIT: [&str; 2] = ["--max-memory", "64MiB"];
const CLIENTS: u64 = 3;
const NAMES: usize = 5;

/// An item, a weight and a second.
type Event = (String, i64, i64);

/// A sketch's spec, and every event that it has counted.
#[derive(Clone)]
struct Model {
    spec: Value,
    events: Vec<Event>,
}

/// One client, with sketches of its own, all of one kind so that they merge.
struct User {
    client: Client,
    rng: Rng,
    prefix: String,
    algorithm: &'static str,
    has_windows: bool,
    sketches: BTreeMap<String, Model>,
    second: i64,
    writes: u64,
    rows_checked: usize,
}

impl User {
    /// Retries transient errors. Returns `None` if the request can never fit.
    fn send(&mut self, method: &str, path: &str, body: &[u8]) -> Option<Reply> {
        self.writes += 1;
        let client = match self.rng.bool() {
            true => self.client.with("topkd-sequence", &format!("user:{}", self.writes)),
            false => self.client.with("idempotency-key", &self.writes.to_string()),
        };
        let mut answer = None;
        eventually("it is answered", || {
            answer.insert(client.send(method, path, body).unwrap()).status != 503
        });
        answer.filter(|reply| reply.status != 507)
    }

    fn any_name(&mut self) -> String {
        format!("{}{}", self.prefix, self.rng.usize(..NAMES))
    }

    fn create(&mut self, name: String) {
        let capacity = [8, 300, 30_000][self.rng.usize(..3)];
        let mut spec = json!({"algorithm": self.algorithm, "capacity": capacity});
        if self.has_windows {
            let (span, step) = [("2m", "20s"), ("6m", "20s"), ("5m", "1m")][self.rng.usize(..3)];
            spec = json!({"capacity": capacity.min(3000), "window": {"span": span, "step": step, "clock": "event"}});
        }
        if let Some(reply) = self.send("PUT", &name, spec.to_string().as_bytes()) {
            reply.ok();
            self.sketches.insert(name, Model { spec, events: Vec::new() });
        }
    }

    fn write(&mut self, name: &str) {
        let (count, item_bytes) = [(3, 1), (200, 20), (6000, 1), (300, 3000)][self.rng.usize(..4)];
        self.second += self.rng.i64(0..25);
        let mut events = Vec::new();
        for _ in 0..count {
            let number = 50_000f64.powf(self.rng.f64()) as u64;
            let (item, weight) = (format!("{number:0item_bytes$}"), self.rng.i64(1..9));
            events.push((item.clone(), weight, self.second));
            if self.rng.u8(..4) == 0 {
                events.push((item, -self.rng.i64(1..=weight), self.second));
            }
        }
        let entry = |(item, weight, time): &Event| {
            format!(r#"{{"item":"{item}","weight":{weight},"time":{time}}}"#)
        };
        let body = format!("[{}]", events.iter().map(entry).collect::<Vec<_>>().join(","));
        if let Some(reply) = self.send("POST", &format!("{name}/events"), body.as_bytes()) {
            assert_eq!(reply.ok()["accepted"], events.len());
            self.sketches.get_mut(name).unwrap().events.extend(events);
        }
    }

    fn add(&mut self, name: &str, source: &str) {
        let reply = match self.rng.bool() {
            true => self.send(
                "POST",
                &format!("{name}/merge"),
                json!({"sources": [source]}).to_string().as_bytes(),
            ),
            false => self
                .send("GET", &format!("{source}/export"), b"")
                .and_then(|export| self.send("POST", &format!("{name}/import"), &export.body)),
        };
        let (Some(reply), Model { spec, events }) = (reply, self.sketches[source].clone()) else {
            return;
        };
        let target = self.sketches.get_mut(name).unwrap();
        if spec["window"]["step"] == target.spec["window"]["step"] {
            reply.ok();
            target.events.extend(events);
        } else {
            reply.refused(409, "cannot_merge");
        }
    }

    fn read(&mut self, name: &str) {
        let is_sum = self.rng.bool();
        let question =
            ["topk?k=5", "topk?k=100000", "heavy-hitters?phi=0.001", "query?item=1&item=77"]
                [self.rng.usize(..4)];
        let range = match self.rng.u8(..3) {
            1 if self.has_windows => format!("&last={}s", self.rng.u32(1..400)),
            2 if self.has_windows => format!("&from={}", self.second - self.rng.i64(0..400)),
            _ => String::new(),
        };
        let path = if is_sum {
            format!("/v1/{question}{range}&prefix={}", self.prefix)
        } else {
            format!("{name}/{question}{range}")
        };
        let Some(reply) = self.send("GET", &path, b"") else { return };
        if reply.text().contains("share no part") {
            return;
        }
        let answer = reply.ok();
        let second =
            |end| answer[end].as_str().map(|it| it.parse::<jiff::Timestamp>().unwrap().as_second());
        let covered = second("from").unwrap_or(i64::MIN)..second("to").unwrap_or(i64::MAX);
        let mut counts = BTreeMap::<&str, i64>::new();
        let models = self.sketches.iter().filter(|(other, _)| is_sum || *other == name);
        for (item, weight, _) in
            models.flat_map(|(_, it)| &it.events).filter(|it| covered.contains(&it.2))
        {
            *counts.entry(item).or_default() += weight;
        }
        for row in answer["items"].as_array().unwrap() {
            let count = counts.get(row["item"].as_str().unwrap()).copied().unwrap_or(0);
            assert!(
                (row["lower"].as_i64()..=row["upper"].as_i64()).contains(&Some(count)),
                "{path}: {count} {row:.80}"
            );
            self.rows_checked += 1;
        }
        if answer.get("warnings").is_none() {
            assert_eq!(answer["total"], counts.values().sum::<i64>(), "{path}");
        }
    }

    fn step(&mut self) {
        let (name, other) = (self.any_name(), self.any_name());
        if !self.sketches.contains_key(&name) {
            return self.create(name);
        }
        let is_pair =
            other != name && self.sketches.get(&other).is_some_and(|it| it.events.len() < 50_000);
        match self.rng.u8(..40) {
            0 => {
                assert_eq!(self.send("DELETE", &name, b"").unwrap().status, 204);
                self.sketches.remove(&name);
            }
            1 if self.send("POST", &format!("{name}/reset"), b"").is_some() => {
                self.sketches.get_mut(&name).unwrap().events.clear()
            }
            2 | 3 if is_pair => {
                let saved = self
                    .send("GET", &format!("{other}/backup"), b"")
                    .expect("whatever is held can be backed up");
                if let Some(reply) =
                    self.send("POST", &format!("{name}/restore?replace=true"), &saved.body)
                {
                    reply.ok();
                    self.sketches.insert(name, self.sketches[&other].clone());
                }
            }
            4..=7 if is_pair => self.add(&name, &other),
            8 => ["/metrics", "/v1/sketches"]
                .iter()
                .for_each(|path| assert_eq!(self.send("GET", path, b"").unwrap().status, 200)),
            9..=21 => self.read(&name),
            _ => self.write(&name),
        }
    }
}

#[test]
fn every_answer_holds_memory_stays_within_the_limit_and_each_backup_restores() {
    let (seed, steps) = (setting("MIX_SEED", 1), setting("MIX_STEPS", 120));
    let server = Server::durable(&LIMIT);
    // These sketches only take up memory, so that the clients reach the limit.
    (0..26).for_each(|at| {
        drop(
            server
                .post(&format!("ballast.{at}/insert"), crate::support::distinct(0..200, 4000))
                .ok(),
        )
    });
    let user = |number: u64| User {
        client: server.client.clone(),
        rng: Rng::with_seed(seed * CLIENTS + number),
        prefix: format!("user{number}."),
        algorithm: ["live", "filtered", "double", "integrated"][(seed * number % 4) as usize],
        has_windows: number == CLIENTS - 1,
        sketches: BTreeMap::new(),
        second: 1_000_000,
        writes: 0,
        rows_checked: 0,
    };
    let mut users: Vec<_> = (0..CLIENTS).map(user).collect();
    for _ in 0..2 {
        std::thread::scope(|scope| {
            users
                .iter_mut()
                .for_each(|user| drop(scope.spawn(|| (0..steps / 2).for_each(|_| user.step()))));
        });
        let twin = Server::start(&LIMIT);
        let backup = twin.directory().join("backup").to_str().unwrap().to_owned();
        for output in [server.run(&["backup", &backup]), twin.run(&["restore", &backup])] {
            assert!(output.status.success(), "seed {seed}: {output:?}");
        }
        for path in
            users.iter().flat_map(|user| user.sketches.keys()).map(|name| format!("{name}/export"))
        {
            assert!(twin.get(&path).body == server.get(&path).body, "seed {seed}: {path}");
        }
    }
    assert!(users.iter().all(|user| user.rows_checked > 100));
    #[cfg(target_os = "linux")]
    assert!(server.peak_bytes() < 64 << 20, "seed {seed}: {}", server.peak_bytes());
}

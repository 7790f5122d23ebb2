//! The summaries under comparison: topkd's in this process, and Redis's over loopback.

use std::cmp::Reverse;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Instant;

use topkd::sketch::{Algorithm, Batch, Sketch, Spec};

use crate::{BYTES, ITEM_BYTES, Outcome, TOP};

/// The same events in two forms: a batch for topkd, and text with offsets for Redis.
#[derive(Default)]
pub struct Events {
    batch: Batch,
    text: String,
    ends_and_weights: Vec<(usize, i64)>,
}

impl Events {
    pub fn push(&mut self, item: &str, weight: i64) -> Outcome {
        self.text.push_str(item);
        self.ends_and_weights.push((self.text.len(), weight));
        Ok(self.batch.push(item, weight)?)
    }

    fn iter(&self) -> impl Iterator<Item = (&str, i64)> {
        self.ends_and_weights.iter().scan(0, |start, &(end, weight)| {
            Some((&self.text[std::mem::replace(start, end)..end], weight))
        })
    }
}

pub struct Listing {
    /// Its top items.
    pub listed: Vec<String>,
    /// The contender's count for each item that was asked about.
    pub counts: Vec<i64>,
    /// The number of rows that it guarantees, and its widest interval.
    pub bounds: Option<(usize, u64)>,
    pub bytes: usize,
    pub events_per_second: f64,
}

pub trait Contender {
    fn name(&self) -> String;
    fn apply(&mut self, events: &Events) -> Outcome;
    fn list(&mut self, asked: &[&str]) -> Outcome<Listing>;
}

#[derive(Default)]
struct Stopwatch {
    events: usize,
    seconds: f64,
}

impl Stopwatch {
    fn record(&mut self, events: &Events, started: Instant) {
        self.events += events.batch.len();
        self.seconds += started.elapsed().as_secs_f64();
    }

    fn rate(&self) -> f64 {
        self.events as f64 / self.seconds
    }
}

pub struct Local(Sketch, Stopwatch);

impl Local {
    pub fn new(algorithm: Algorithm, item_bytes: u64) -> Outcome<Self> {
        let spec = Spec::new(algorithm).with_target_bytes(BYTES, item_bytes);
        Ok(Self(Sketch::new(&spec)?, Stopwatch::default()))
    }
}

impl Contender for Local {
    fn name(&self) -> String {
        format!("`{}`", self.0.spec().algorithm)
    }

    fn apply(&mut self, events: &Events) -> Outcome {
        let started = Instant::now();
        self.0.apply(&events.batch, 0)?;
        self.1.record(events, started);
        Ok(())
    }

    fn list(&mut self, asked: &[&str]) -> Outcome<Listing> {
        let top = self.0.top_k(TOP)?;
        Ok(Listing {
            bounds: Some((top.items.iter().filter(|row| row.guaranteed).count(), top.max_error)),
            listed: top.items.into_iter().map(|row| row.item).collect(),
            counts: asked.iter().map(|item| self.0.estimate(item).count).collect(),
            bytes: self.0.memory_bytes(),
            events_per_second: self.1.rate(),
        })
    }
}

struct Redis(BufReader<TcpStream>);

impl Redis {
    fn connect(port: u16) -> Outcome<Self> {
        let socket = TcpStream::connect(("127.0.0.1", port))?;
        socket.set_nodelay(true)?;
        Ok(Self(BufReader::new(socket)))
    }

    /// Sends commands together, and returns every value of their replies.
    fn pipeline(&mut self, commands: &[Vec<&str>]) -> Outcome<Vec<String>> {
        let (mut request, mut values) = (Vec::new(), Vec::new());
        for words in commands {
            write!(request, "*{}\r\n", words.len())?;
            words.iter().try_for_each(|word| write!(request, "${}\r\n{word}\r\n", word.len()))?;
        }
        self.0.get_mut().write_all(&request)?;
        let (mut expected, mut line) = (commands.len(), String::new());
        while expected > 0 {
            line.clear();
            self.0.read_line(&mut line)?;
            expected -= 1;
            match line.trim_end().split_at_checked(1).ok_or("Redis hung up")? {
                ("-", error) => return Err(error.into()),
                ("*", length) => expected += length.parse::<usize>()?,
                ("$", "-1") => values.push(String::new()),
                ("$", length) => {
                    let mut value = vec![0; length.parse::<usize>()? + 2];
                    self.0.read_exact(&mut value)?;
                    values.push(String::from_utf8(value)?.trim_end().to_owned());
                }
                (_, value) => values.push(value.to_owned()),
            }
        }
        Ok(values)
    }

    fn numbers(&mut self, command: &[&str], items: &[&str]) -> Outcome<Vec<i64>> {
        let values = self.pipeline(&[[command, items].concat()])?;
        Ok(values.iter().map(|value| value.parse()).collect::<Result<_, _>>()?)
    }
}

/// TOPK has no deletes, so one counts the inserts, another the deletes, and they are subtracted.
pub struct RedisPair(Redis, Stopwatch);

impl RedisPair {
    /// As in the accuracy benchmark, a bucket takes 8 bytes, and a listed item 24 plus its text.
    const LISTED: u64 = 500;
    const DEPTH: u64 = 2;
    const WIDTH: u64 = (BYTES - Self::LISTED * (24 + ITEM_BYTES)) / (2 * 8 * Self::DEPTH);

    pub fn new(port: u16) -> Outcome<Self> {
        let mut redis = Redis::connect(port)?;
        let [listed, width, depth] =
            [Self::LISTED, Self::WIDTH, Self::DEPTH].map(|it| it.to_string());
        let reserve = |key, k| vec!["TOPK.RESERVE", key, k, &width, &depth, "0.9"];
        redis.pipeline(&[reserve("inserts", &listed), reserve("deletes", "1")])?;
        Ok(Self(redis, Stopwatch::default()))
    }

    fn counts(&mut self, items: &[&str]) -> Outcome<Vec<i64>> {
        let inserted = self.0.numbers(&["TOPK.COUNT", "inserts"], items)?;
        let deleted = self.0.numbers(&["TOPK.COUNT", "deletes"], items)?;
        Ok(inserted.iter().zip(deleted).map(|(more, less)| (more - less).max(0)).collect())
    }
}

impl Contender for RedisPair {
    fn name(&self) -> String {
        "Redis TOPK pair".into()
    }

    /// Every weight is 1 or -1.
    fn apply(&mut self, events: &Events) -> Outcome {
        let started = Instant::now();
        let mut commands = vec![vec!["TOPK.ADD", "inserts"], vec!["TOPK.ADD", "deletes"]];
        events.iter().for_each(|(item, weight)| commands[usize::from(weight < 0)].push(item));
        commands.retain(|words| words.len() > 2);
        self.0.pipeline(&commands)?;
        self.1.record(events, started);
        Ok(())
    }

    fn list(&mut self, asked: &[&str]) -> Outcome<Listing> {
        let listed = self.0.pipeline(&[vec!["TOPK.LIST", "inserts"]])?;
        let counts = self.counts(&listed.iter().map(String::as_str).collect::<Vec<_>>())?;
        let mut rows: Vec<_> = counts.into_iter().map(Reverse).zip(listed).collect();
        rows.sort();
        Ok(Listing {
            listed: rows.into_iter().take(TOP).map(|(_, item)| item).collect(),
            counts: self.counts(asked)?,
            bounds: None,
            bytes: BYTES as usize,
            events_per_second: self.1.rate(),
        })
    }
}

/// Exact counts. An item is removed when it reaches zero.
pub struct SortedSet(Redis, Stopwatch);

impl SortedSet {
    pub fn new(port: u16) -> Outcome<Self> {
        Ok(Self(Redis::connect(port)?, Stopwatch::default()))
    }
}

impl Contender for SortedSet {
    fn name(&self) -> String {
        "Redis sorted set".into()
    }

    /// Every weight is 1 or -1.
    fn apply(&mut self, events: &Events) -> Outcome {
        let started = Instant::now();
        let add = |(item, weight): (_, i64)| {
            vec!["ZINCRBY", "exact", if weight < 0 { "-1" } else { "1" }, item]
        };
        let mut commands: Vec<_> = events.iter().map(add).collect();
        commands.push(vec!["ZREMRANGEBYSCORE", "exact", "0", "0"]);
        self.0.pipeline(&commands)?;
        self.1.record(events, started);
        Ok(())
    }

    fn list(&mut self, asked: &[&str]) -> Outcome<Listing> {
        let last = (TOP - 1).to_string();
        Ok(Listing {
            listed: self.0.pipeline(&[vec!["ZREVRANGE", "exact", "0", &last]])?,
            counts: self.0.numbers(&["ZMSCORE", "exact"], asked)?,
            bounds: Some((TOP, 0)),
            bytes: self.0.numbers(&["MEMORY", "USAGE", "exact", "SAMPLES", "0"], &[])?[0] as usize,
            events_per_second: self.1.rate(),
        })
    }
}

//! `topkd top` and `topkd query`: counts with their intervals.

use std::borrow::Cow;
use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::time::Duration;

use indicatif::HumanCount;
use serde::Deserialize;

use super::connection::{Connection, ConnectionArgs, parse_reply};
use super::error::Error;
use super::files;
use super::input::InputArgs;
use super::load::has_event_clock;
use super::reading::{Chunk, Job};
use super::tally::{Tally, counted};
use super::terminal::{self, Align, printable};
use crate::ingest::{self, Direction, Reason, Skips};
use crate::sketch::{Question, Range, Sketch, Spec, parse_duration_ms};
use crate::transport::{JSON, query_string, sketch_path};

#[derive(clap::Args)]
pub(super) struct TopArgs {
    /// The sketch
    #[arg(required_unless_present = "file", conflicts_with = "InputArgs")]
    sketch: Option<String>,
    /// Count these files or directories here, with no server; - is standard input
    #[arg(long, num_args = 1.., conflicts_with_all = ["sketch", "prefix", "watch"])]
    file: Vec<PathBuf>,
    /// With --file: the spec of the sketch that counts [default: {"capacity": 65536}]
    #[arg(long, value_name = "JSON", conflicts_with = "sketch")]
    spec: Option<String>,
    /// How many items to show
    #[arg(short, long, default_value_t = 10)]
    k: u32,
    /// What to rank by
    #[arg(long, default_value = "count", value_parser = ["count", "lower", "upper"])]
    rank: String,
    /// Add up every sketch whose name starts with SKETCH
    #[arg(long)]
    prefix: bool,
    /// Refresh until interrupted
    #[arg(short, long)]
    watch: bool,
    /// Seconds between refreshes
    #[arg(long, default_value = "1", value_name = "SECONDS", value_parser = parse_interval)]
    interval: Duration,
    #[command(flatten)]
    read: ReadArgs,
    #[command(flatten)]
    input: InputArgs,
}

#[derive(clap::Args)]
pub(super) struct QueryArgs {
    /// The sketch
    sketch: String,
    /// The items; put -- before any that start with a dash
    #[arg(required = true)]
    items: Vec<String>,
    #[command(flatten)]
    read: ReadArgs,
}

#[derive(clap::Args)]
pub(super) struct ReadArgs {
    /// Of a windowed sketch, only this much of the recent past, such as 5m
    #[arg(long, value_name = "DURATION", conflicts_with_all = ["from", "to"])]
    last: Option<String>,
    /// Of a windowed sketch, from this time on: RFC 3339 or Unix seconds
    #[arg(long, value_name = "TIME")]
    from: Option<String>,
    /// Of a windowed sketch, up to this time
    #[arg(long, value_name = "TIME")]
    to: Option<String>,
    /// Print the server's JSON, an answer a line
    #[arg(long)]
    pub(super) json: bool,
    #[command(flatten)]
    pub(super) connection: ConnectionArgs,
}

impl ReadArgs {
    pub(super) fn query_string(&self, others: &[(&str, &str)]) -> String {
        let range = [("last", &self.last), ("from", &self.from), ("to", &self.to)];
        let range = range.into_iter().filter_map(|(key, value)| Some((key, value.as_deref()?)));
        query_string(&[others, &range.collect::<Vec<_>>()].concat())
    }

    fn render(&self, body: &[u8], is_ranking: bool) -> Result<String, Error> {
        let answer: Answer = parse_reply(body)?;
        Ok(if self.json { terminal::json_line(body) } else { answer.table(is_ranking) })
    }
}

#[derive(Deserialize)]
struct Answer {
    items: Vec<Row>,
    total: u64,
    max_error: u64,
    exact: bool,
    confidence: Option<f64>,
    #[serde(default)]
    warnings: Vec<String>,
    from: Option<String>,
    to: Option<String>,
}

#[derive(Deserialize)]
struct Row {
    item: String,
    /// An unbiased estimate may lie below zero.
    count: i64,
    lower: u64,
    upper: u64,
    #[serde(default)]
    guaranteed: bool,
}

/// Most files have fewer distinct items, and are then counted exactly.
const FILE_CAPACITY: u64 = 65_536;

fn top_of_files(args: &TopArgs) -> Result<(), Error> {
    let spec = match &args.spec {
        Some(json) => serde_json::from_str(json)
            .map_err(|error| Error::other(format!("the spec is not valid: {error}")))?,
        None => Spec::default().with_capacity(FILE_CAPACITY),
    };
    let mut sketch = Sketch::new(&spec).map_err(Error::other)?;
    let time = |text: &Option<String>| {
        text.as_deref().map(ingest::parse_time_ms).transpose().map_err(Error::other)
    };
    let last_ms =
        args.read.last.as_deref().map(parse_duration_ms).transpose().map_err(Error::other)?;
    let range = Range { last_ms, from_ms: time(&args.read.from)?, to_ms: time(&args.read.to)? };
    let rank = serde_json::from_value(args.rank.clone().into()).map_err(Error::other)?;
    let (question, now_ms) =
        (Question::TopK { k: args.k as usize, rank }, jiff::Timestamp::now().as_millisecond());
    // A question that cannot be answered is refused before the files are read.
    sketch.answer(&question, range, now_ms).map_err(Error::other)?;

    let options = args.input.options(Direction::Both)?;
    let skip_invalid = options.records.skip_invalid;
    let (messages, progress) = Job::new(options).start(files::expand(&args.file, None)?)?;
    let mut tally = Tally::default();
    let read = tally.drain(messages, |tally, source, Chunk { decoded, .. }| {
        let mut batch = Cow::Borrowed(&decoded.batch);
        if let Err(refusal) = sketch.check(&batch, now_ms) {
            let place = decoded.position(refusal.index().unwrap_or_default());
            let cause = ingest::Error::of_record(Reason::Refused, refusal.to_string()).at(place);
            if !skip_invalid {
                return Err(Error::other(format!("{}{cause}", source.prefix)));
            }
            batch = Cow::Owned(sketch.sift(&batch, now_ms));
            tally
                .skip(&source.prefix, Skips::of((decoded.batch.len() - batch.len()) as u64, cause));
        }
        let applied = sketch.apply(&batch, now_ms).map_err(Error::other)?;
        tally.events += batch.len() as u64;
        tally.late += applied.late;
        tally.excess += applied.excess_deletes;
        sketch.warnings_after(&applied).sentences().into_iter().for_each(|it| tally.warn(it));
        Ok(())
    });
    progress.finish_and_clear();
    read?;
    tally.conclude(|| has_event_clock(&spec))?;
    writeln!(
        io::stderr(),
        "Read {} ({}){}",
        counted(tally.events, "event"),
        tally.formats(),
        tally.remarks()
    )?;
    let answer = sketch.answer(&question, range, now_ms).map_err(Error::other)?;
    let text = args.read.render(&serde_json::to_vec(&answer).map_err(Error::other)?, true)?;
    Ok(io::stdout().write_all(text.as_bytes())?)
}

pub(super) fn top(args: TopArgs) -> Result<(), Error> {
    let Some(sketch) = &args.sketch else { return top_of_files(&args) };
    let connection = Connection::new(&args.read.connection)?;
    let k = args.k.to_string();
    let mut parameters = vec![("k", k.as_str()), ("rank", &args.rank)];
    let base = if args.prefix {
        parameters.push(("prefix", sketch));
        "/v1".to_owned()
    } else {
        sketch_path(sketch)
    };
    let path = format!("{base}/topk?{}", args.read.query_string(&parameters));
    let redraws = args.watch && !args.read.json && io::stdout().is_terminal();
    loop {
        let text = args.read.render(&connection.get(&path)?, true)?;
        let text = if redraws { terminal::frame(&printable(sketch), &text) } else { text };
        let mut stdout = io::stdout().lock();
        stdout.write_all(text.as_bytes())?;
        stdout.flush()?;
        if !args.watch {
            return Ok(());
        }
        std::thread::sleep(args.interval);
    }
}

pub(super) fn query(args: QueryArgs) -> Result<(), Error> {
    let connection = Connection::new(&args.read.connection)?;
    let path = format!("{}/query?{}", sketch_path(&args.sketch), args.read.query_string(&[]));
    let items = serde_json::to_vec(&args.items).map_err(Error::other)?;
    let body = connection.send(ureq::http::Method::POST, &path, &[JSON], &items)?;
    Ok(io::stdout().write_all(args.read.render(&body, false)?.as_bytes())?)
}

fn parse_interval(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.01..=86_400.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("give 0.01 to 86400 seconds")
}

impl Answer {
    fn table(&self, is_ranking: bool) -> String {
        let columns = [
            ("RANK", Align::Right),
            ("COUNT", Align::Right),
            ("LOWER", Align::Right),
            ("UPPER", Align::Right),
            ("ITEM", Align::Left),
        ];
        let first = usize::from(!is_ranking);
        let rows = self.items.iter().zip(1..).map(|(row, rank)| {
            let rank = format!("{rank}{}", if row.guaranteed { '*' } else { ' ' });
            let sign = if row.count < 0 { "-" } else { "" };
            let count = format!("{sign}{}", HumanCount(row.count.unsigned_abs()));
            let [lower, upper] = [row.lower, row.upper].map(|it| HumanCount(it).to_string());
            [rank, count, lower, upper, terminal::item(&row.item)][first..].to_vec()
        });
        let mut text = terminal::table(&columns[first..], rows);
        text += &format!("\ntotal {}", HumanCount(self.total));
        text += &match self.max_error {
            _ if self.exact => ", exact".to_owned(),
            0 => String::new(),
            error => format!(", no interval wider than {}", HumanCount(error)),
        };
        if let Some(confidence) = self.confidence {
            text += &format!(", with confidence {confidence:.4}");
        }
        if let (Some(from), Some(to)) = (&self.from, &self.to) {
            text += &printable(&format!(", from {from} to {to}"));
        }
        if is_ranking && self.items.iter().any(|row| row.guaranteed) {
            text += "\n* certainly belongs in this list";
        }
        for warning in &self.warnings {
            text += &format!("\nwarning: {}", printable(warning));
        }
        text + "\n"
    }
}

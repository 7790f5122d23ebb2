//! `topkd load`: streams a file or a pipe into a sketch.
//!
//! One thread decodes while another sends. Batches go one at a time, since a
//! delete must not overtake its insert.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, Read, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use clap::ValueEnum;
use indicatif::{HumanCount, ProgressBar, ProgressFinish, ProgressStyle};
use serde::Deserialize;

use super::client::{self, Client, ClientArgs};
use super::error::Error;
use crate::ingest::{self, Decoded, Direction, Format, Options, Position, Reader};

/// Batches decoded ahead of the one being sent.
const QUEUED_BATCHES: usize = 8;

#[derive(clap::Args)]
pub(super) struct LoadArgs {
    /// The sketch, which is created if it does not exist
    sketch: String,
    /// The file, plain, gzip or zstd; - is standard input
    file: PathBuf,
    /// Send every entry as a delete
    #[arg(long)]
    delete: bool,
    /// Create the sketch with this spec, such as '{"capacity": 4096}'
    #[arg(long, value_name = "JSON")]
    spec: Option<String>,
    #[command(flatten)]
    input: InputArgs,
    #[command(flatten)]
    client: ClientArgs,
}

/// The query parameters of a write, as flags.
#[derive(clap::Args)]
#[command(next_help_heading = "Input")]
pub(super) struct InputArgs {
    /// The format [default: by the file's extension, or its first lines]
    #[arg(long)]
    format: Option<Format>,
    /// The field or column that holds the item, such as request.path; repeat it to join several
    #[arg(long, value_name = "NAME")]
    item_field: Vec<String>,
    /// The field or column that holds the weight
    #[arg(long, value_name = "NAME")]
    weight_field: Option<String>,
    /// The field or column that holds the time
    #[arg(long, value_name = "NAME")]
    time_field: Option<String>,
    /// The field or column that says insert or delete
    #[arg(long, value_name = "NAME")]
    op_field: Option<String>,
    /// What to do with a record that lacks the item, or the named weight or time [default: error]
    #[arg(long, value_name = "WHAT", value_parser = ["error", "skip"])]
    on_missing: Option<String>,
    /// The character set, such as windows-1252, if it is not UTF-8
    #[arg(long, value_name = "LABEL")]
    charset: Option<String>,
    /// Between the cells of a table: comma, semicolon, tab or pipe [default: by the header]
    #[arg(long, value_name = "MARK")]
    delimiter: Option<String>,
    /// The decimal mark of numbers such as 1.000
    #[arg(long, value_name = "MARK", value_parser = ["point", "comma"])]
    decimal: Option<String>,
    /// How to read a date like 03/04/2026
    #[arg(long, value_name = "ORDER", value_parser = ["dmy", "mdy"])]
    date_order: Option<String>,
    /// The unit of numeric times [default: s]
    #[arg(long, value_name = "UNIT", value_parser = ["s", "ms", "us", "ns"])]
    time_unit: Option<String>,
    /// The offset of times that state none, such as -05:00 [default: UTC]
    #[arg(long, value_name = "OFFSET", allow_hyphen_values = true)]
    utc_offset: Option<String>,
}

impl InputArgs {
    pub(super) fn options(&self, direction: Direction) -> Result<Options, ingest::Error> {
        let mut options = Options::new(direction, self.format);
        options.records.needs_time = true;
        let parameters = [
            ("item_field", self.item_field.as_slice()),
            ("weight_field", self.weight_field.as_slice()),
            ("time_field", self.time_field.as_slice()),
            ("op_field", self.op_field.as_slice()),
            ("on_missing", self.on_missing.as_slice()),
            ("charset", self.charset.as_slice()),
            ("delimiter", self.delimiter.as_slice()),
            ("decimal", self.decimal.as_slice()),
            ("date_order", self.date_order.as_slice()),
            ("time_unit", self.time_unit.as_slice()),
            ("utc_offset", self.utc_offset.as_slice()),
        ];
        for (key, values) in parameters {
            for value in values {
                options.set(key, value)?;
            }
        }
        Ok(options)
    }
}

/// The part of a write's reply that the client cannot know by itself.
#[derive(Deserialize)]
struct Reply {
    late: u64,
    #[serde(default)]
    warnings: Vec<String>,
}

/// What the server has acknowledged.
#[derive(Default)]
struct Tally {
    events: u64,
    skipped: u64,
    late: u64,
    has_deletes: bool,
    warnings: BTreeSet<String>,
    last: Option<Position>,
}

pub(super) fn run(args: LoadArgs) -> Result<(), Error> {
    let direction = if args.delete { Direction::Delete } else { Direction::Both };
    let options = args.input.options(direction).map_err(in_flags)?;
    let client = Client::new(&args.client)?;
    let path = client::sketch_path(&args.sketch);
    let (source, progress) = open(&args.file)?;
    let started = Instant::now();
    let mut reader = Reader::new(source, Some(&args.file), options).map_err(in_flags)?;
    let format = reader.format().to_possible_value().map(|it| it.get_name().to_owned());
    let format = format.unwrap_or_default();
    if let Some(spec) = &args.spec {
        client.put(&path, "application/json", spec.as_bytes())?;
    }

    // After a failure the thread is left behind, since it may be waiting on a pipe for good.
    let (sender, batches) = mpsc::sync_channel(QUEUED_BATCHES);
    let decoding = std::thread::Builder::new()
        .spawn(move || reader.try_for_each(|decoded| sender.send(decoded).map_err(drop)))?;
    let route = format!("{path}/events");
    let mut upload = Upload { client, route, most_entries: usize::MAX, tally: Tally::default() };
    for decoded in batches {
        let sent = decoded
            .map_err(|error| format!("{} (read as {format})", in_flags(error)))
            .and_then(|decoded| upload.send(&decoded));
        sent.map_err(|cause| Error::other(format!("{cause}. {}", upload.tally.so_far())))?;
        progress.set_message(format!("{} events", HumanCount(upload.tally.events)));
    }
    if decoding.join().is_err() {
        return Err(Error::other(format!("the decoder failed. {}", upload.tally.so_far())));
    }
    if upload.tally.events == 0 {
        upload.client.post(&upload.route, "application/json", b"[]")?;
    }
    progress.finish_and_clear();
    let mut summary = upload.tally.summary(&args.sketch, &format, started.elapsed());
    if args.input.op_field.is_some() && !upload.tally.has_deletes {
        summary += "; no record was a delete, so check --op-field";
    }
    for warning in &upload.tally.warnings {
        writeln!(io::stderr(), "warning: {}", super::terminal::printable(warning))?;
    }
    Ok(writeln!(io::stdout(), "{}", super::terminal::printable(&summary))?)
}

/// The input, and a bar that follows its bytes when standard error is a terminal.
pub(super) fn open(path: &Path) -> Result<(Box<dyn Read + Send>, ProgressBar), Error> {
    let (source, size): (Box<dyn Read + Send>, _) = if path.as_os_str() == "-" {
        (Box::new(io::stdin()), None)
    } else {
        let fault = |error| Error::other(format!("cannot open {}: {error}", path.display()));
        let file = File::open(path).map_err(fault)?;
        let size = file.metadata().ok().filter(|it| it.is_file()).map(|it| it.len());
        (Box::new(file), size)
    };
    let (bar, template) = match size {
        Some(size) => (ProgressBar::new(size), "{wide_bar} {percent:>3}%  {msg}  {eta} left"),
        None => (ProgressBar::no_length(), "{spinner} {bytes}  {msg}"),
    };
    let style = ProgressStyle::with_template(template).map_err(Error::other)?;
    let bar = bar.with_style(style).with_finish(ProgressFinish::AndClear);
    Ok((Box::new(bar.wrap_read(source)), bar))
}

struct Upload {
    client: Client,
    route: String,
    /// Halves each time the server finds a body too large.
    most_entries: usize,
    tally: Tally,
}

impl Upload {
    fn send(&mut self, decoded: &Decoded) -> Result<(), String> {
        let mut start = 0;
        while start < decoded.batch.len() {
            let part = start..start + self.most_entries.min(decoded.batch.len() - start);
            let body = ingest::encode(&decoded.batch, part.clone());
            let reply = self.client.post(&self.route, "application/x-protobuf", &body);
            match reply.and_then(|body| client::parse::<Reply>(&body)) {
                Ok(reply) => {
                    self.tally.events += part.len() as u64;
                    self.tally.late += reply.late;
                    self.tally.warnings.extend(reply.warnings);
                    self.tally.last = Some(decoded.position(part.end - 1));
                    start = part.end;
                }
                Err(Error::Refused(problem)) if problem.status == 413 && part.len() > 1 => {
                    self.most_entries = part.len() / 2;
                }
                Err(error) => return Err(explain(error, decoded, part)),
            }
        }
        self.tally.skipped += decoded.skipped;
        let mut weights = (0..decoded.batch.len()).map(|index| decoded.batch.weight(index));
        self.tally.has_deletes = self.tally.has_deletes || weights.any(|weight| weight < 0);
        Ok(())
    }
}

/// Restates the failure of a batch in terms of the file.
fn explain(error: Error, decoded: &Decoded, part: Range<usize>) -> String {
    match error {
        Error::Refused(problem) if problem.status < 500 || problem.status == 507 => {
            match problem.index {
                Some(index) => format!("{}: {problem}", decoded.position(part.start + index)),
                None => problem.to_string(),
            }
        }
        Error::Unreachable { maybe_received: false, .. } => error.to_string(),
        _ => format!(
            "{error}. The batch from {} to {} may or may not have been applied",
            decoded.position(part.start),
            decoded.position(part.end - 1)
        ),
    }
}

/// Writes the options that a decoder's message names as this command's flags.
pub(super) fn in_flags(error: ingest::Error) -> Error {
    let names = ingest::PARAMETERS.iter().map(|(name, _)| *name).chain(["format"]);
    Error::other(names.fold(error.to_string(), |message, name| {
        message.replace(&format!("set {name}"), &format!("set --{}", name.replace('_', "-")))
    }))
}

impl Tally {
    fn so_far(&self) -> String {
        match self.last {
            Some(last) => format!("Already sent: {}, through {last}", events(self.events)),
            None => "Already sent: 0 events".to_owned(),
        }
    }

    fn summary(&self, sketch: &str, format: &str, elapsed: Duration) -> String {
        let seconds = elapsed.as_secs_f64();
        let rate = HumanCount((self.events as f64 / seconds) as u64);
        let mut summary = format!(
            "Sent {} ({format}) to {sketch} in {seconds:.2} s, {rate} events a second",
            events(self.events)
        );
        if self.skipped > 0 {
            summary += &format!("; skipped {} with a missing field", HumanCount(self.skipped));
        }
        if self.late > 0 {
            summary += &format!("; {} too late for the window", HumanCount(self.late));
        }
        if self.late > 0 && self.late == self.events {
            summary += " (old events need a fresh window with \"clock\": \"event\")";
        }
        summary
    }
}

fn events(count: u64) -> String {
    format!("{} event{}", HumanCount(count), if count == 1 { "" } else { "s" })
}

//! `topkd load`: streams files or a pipe into a sketch.

use std::io::{self, Write};
use std::time::Instant;

use indicatif::HumanCount;

use crate::cli::connection::{Connection, ConnectionArgs};
use crate::cli::destinations::sketch::RemoteSketch;
use crate::cli::error::Error;
use crate::cli::input::bookmarks::ResumeTarget;
use crate::cli::input::driver::{Destination, FileArgs, has_event_clock};
use crate::cli::input::reader::{FileChunk, InputFile};
use crate::cli::input_flags::InputArgs;
use crate::cli::output::summary::Summary;
use crate::cli::output::terminal::{self, printable};
use crate::ingest::{Direction, Options};
use crate::sketch::Spec;

/// How many events of each file a dry run shows.
const SHOWN_EVENTS: usize = 10;

#[derive(clap::Args)]
pub(crate) struct LoadArgs {
    /// The sketch, which is created if it does not exist
    sketch: String,
    #[command(flatten)]
    files: FileArgs,
    /// Send every entry as a delete
    #[arg(long)]
    delete: bool,
    /// Create the sketch with this spec, such as '{"capacity": 4096}'
    #[arg(long, value_name = "JSON")]
    spec: Option<String>,
    /// Send nothing, but show the format, the fields and the first events
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    input: InputArgs,
    #[command(flatten)]
    connection: ConnectionArgs,
}

pub(crate) fn run(args: LoadArgs) -> Result<(), Error> {
    let direction = if args.delete { Direction::Delete } else { Direction::Both };
    let options = args.input.options(direction)?;
    let report = if args.dry_run { dry_run(&args, options)? } else { send(&args, options)? };
    Ok(writeln!(io::stdout(), "{}", printable(&report))?)
}

fn send(args: &LoadArgs, options: Options) -> Result<String, Error> {
    let skip_invalid = options.records.skip_invalid;
    let driver = args.files.driver(options, ResumeTarget::Sketch(args.sketch.clone()))?;
    let connection = Connection::new(&args.connection)?;
    if let Some(spec) = &args.spec {
        connection.create(&args.sketch, spec)?;
    }
    let mut sketch = RemoteSketch::new(connection, &args.sketch, skip_invalid, driver.bookmarks());
    let started = Instant::now();
    let mut summary = driver.run(&mut sketch)?;
    sketch.finish(&mut summary)?;

    let seconds = started.elapsed().as_secs_f64();
    let mut report = format!(
        "Sent {} ({}) to {} in {seconds:.2} s, {} events a second{}",
        summary.events(),
        summary.formats(),
        args.sketch,
        HumanCount((summary.counts.events as f64 / seconds) as u64),
        summary.remarks()
    );
    if args.input.has("op_field") && !sketch.has_sent_deletes() && summary.counts.sent_earlier == 0
    {
        report += "; no record was a delete, so check --op-field";
    }
    Ok(report)
}

fn dry_run(args: &LoadArgs, options: Options) -> Result<String, Error> {
    let spec = args.spec.as_deref().and_then(|json| serde_json::from_str(json).ok());
    let summary = args.files.dry_run(options)?.run(&mut Preview { spec, shown_file: None })?;
    Ok(format!(
        "Would send {} ({}) to {}{}",
        summary.events(),
        summary.formats(),
        args.sketch,
        summary.remarks()
    ))
}

/// Prints the first events of each file.
struct Preview {
    spec: Option<Spec>,
    /// The prefix of the file that was last shown.
    shown_file: Option<String>,
}

impl Destination for Preview {
    fn write(
        &mut self,
        source: &InputFile,
        chunk: &FileChunk,
        summary: &mut Summary,
    ) -> Result<(), Error> {
        let batch = &chunk.decoded.batch;
        summary.counts.events += batch.len() as u64;
        if self.shown_file.as_ref() != Some(&source.prefix) {
            self.shown_file = Some(source.prefix.clone());
            let event = |at| (chunk.decoded.position(at).to_string(), batch, at);
            let table = terminal::events("FROM", (0..batch.len().min(SHOWN_EVENTS)).map(event));
            summary
                .progress
                .suspend(|| writeln!(io::stdout(), "{}\n\n{table}", source.describe()))?;
        }
        Ok(())
    }

    fn has_event_clock(&self) -> bool {
        self.spec.as_ref().is_none_or(has_event_clock)
    }
}

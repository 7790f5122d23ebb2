//! `topkd load`: streams files or a pipe into a sketch.

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use indicatif::HumanCount;
use parking_lot::Mutex;

use super::bookmarks::Bookmarks;
use super::connection::{Connection, ConnectionArgs};
use super::error::Error;
use super::files;
use super::input::InputArgs;
use super::reading::{Chunk, Job};
use super::tally::{Tally, counted};
use super::terminal::{self, printable};
use super::upload::Upload;
use crate::ingest::Direction;
use crate::sketch::{Clock, Spec};
use crate::transport::sketch_path;

/// The events of each file that a dry run shows.
pub(super) const SHOWN_EVENTS: usize = 10;

#[derive(clap::Args)]
pub(super) struct LoadArgs {
    /// The sketch, which is created if it does not exist
    sketch: String,
    /// Files, plain or compressed, and directories; - is standard input
    #[arg(required = true)]
    files: Vec<PathBuf>,
    /// Send every entry as a delete
    #[arg(long)]
    delete: bool,
    /// Create the sketch with this spec, such as '{"capacity": 4096}'
    #[arg(long, value_name = "JSON")]
    spec: Option<String>,
    /// Go on reading as the files grow, through rotation and truncation, until interrupted
    #[arg(short, long)]
    follow: bool,
    /// Keep track in this file of what has been sent, and go on from where it says
    #[arg(long, value_name = "STATE_FILE")]
    resume: Option<PathBuf>,
    /// Send nothing, but show the format, the fields and the first events
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    input: InputArgs,
    #[command(flatten)]
    connection: ConnectionArgs,
}

pub(super) fn has_event_clock(spec: &Spec) -> bool {
    spec.window.as_ref().is_some_and(|window| window.clock == Clock::Event)
}

pub(super) fn run(args: LoadArgs) -> Result<(), Error> {
    let direction = if args.delete { Direction::Delete } else { Direction::Both };
    let options = args.input.options(direction)?;
    let files = files::expand(&args.files, args.resume.as_deref())?;
    if args.dry_run {
        return dry_run(&args, Job::new(options), files);
    }
    if args.resume.is_some() && !files.iter().all(|it| it.is_file()) {
        return Err(Error::other("--resume needs files, since a pipe cannot be read again"));
    }
    let bookmarks =
        args.resume.as_ref().map(|path| Bookmarks::open(path, &args.sketch)).transpose()?;
    let bookmarks = bookmarks.map(|it| Arc::new(Mutex::new(it)));
    let (connection, path) = (Connection::new(&args.connection)?, sketch_path(&args.sketch));
    if let Some(spec) = &args.spec {
        connection.create(&args.sketch, spec)?;
    }
    let mut upload =
        Upload::new(connection, path, options.records.skip_invalid, bookmarks.clone())?;

    let (started, mut tally) = (Instant::now(), Tally::default());
    tally.warns_at_once = args.follow;
    let (messages, progress) =
        Job { bookmarks, follows: args.follow, ..Job::new(options) }.start(files)?;
    let sent = tally.drain(messages, |tally, source, chunk| {
        upload.send(tally, source, &chunk.decoded, chunk.fingerprint)?;
        progress.set_message(counted(tally.events, "event"));
        Ok(())
    });
    progress.finish_and_clear();
    sent.and(upload.save_bookmarks())
        .map_err(|cause| Error::other(format!("{cause}. {}", upload.so_far(&tally))))?;
    tally.conclude(|| upload.describe().is_some_and(|it| has_event_clock(&it.spec)))?;
    upload.finish(&mut tally)?;

    let seconds = started.elapsed().as_secs_f64();
    let mut summary = format!(
        "Sent {} ({}) to {} in {seconds:.2} s, {} events a second{}",
        counted(tally.events, "event"),
        tally.formats(),
        args.sketch,
        HumanCount((tally.events as f64 / seconds) as u64),
        tally.remarks()
    );
    if args.input.op_field.is_some() && !tally.has_deletes && tally.earlier == 0 {
        summary += "; no record was a delete, so check --op-field";
    }
    Ok(writeln!(io::stdout(), "{}", printable(&summary))?)
}

fn dry_run(args: &LoadArgs, job: Job, files: Vec<PathBuf>) -> Result<(), Error> {
    let (messages, progress) = job.start(files)?;
    let (mut tally, mut shown) = (Tally::default(), None);
    let read = tally.drain(messages, |tally, source, Chunk { decoded, .. }| {
        let batch = &decoded.batch;
        tally.events += batch.len() as u64;
        if shown.replace(source.prefix.clone()).as_ref() == Some(&source.prefix) {
            return Ok(());
        }
        let text = source.describe();
        let events = (0..batch.len().min(SHOWN_EVENTS))
            .map(|at| (decoded.position(at).to_string(), batch, at));
        Ok(progress
            .suspend(|| writeln!(io::stdout(), "{text}\n\n{}", terminal::events("FROM", events)))?)
    });
    progress.finish_and_clear();
    read?;
    let spec = args.spec.as_deref().and_then(|json| serde_json::from_str(json).ok());
    tally.conclude(|| spec.as_ref().is_none_or(has_event_clock))?;
    let (events, formats) = (counted(tally.events, "event"), tally.formats());
    Ok(writeln!(
        io::stdout(),
        "Would send {events} ({formats}) to {}{}",
        printable(&args.sketch),
        tally.remarks()
    )?)
}

//! `topkd feed`: sends files to a feed.
//!
//! They are read here too, by the feed's own settings, to cut them between records and to name a
//! bad line by its place in its file.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::PathBuf;

use serde::Deserialize;
use serde_json::{Map, Value};

use super::connection::{Connection, ConnectionArgs, parse_reply};
use super::error::Error;
use super::files;
use super::load::SHOWN_EVENTS;
use super::reading::{Chunk, Job};
use super::tally::{Tally, counted};
use super::terminal::{self, Align, printable};
use crate::feeds::{Feed, FeedConfig, Feeds};
use crate::server::Settings;
use crate::service::{Fed, FeedStats};

/// The sketches that a dry run lists.
const SHOWN_SKETCHES: usize = 100;

#[derive(clap::Args)]
pub(super) struct FeedArgs {
    /// The feed
    name: String,
    /// Files, plain or compressed, and directories; - is standard input
    #[arg(required = true)]
    files: Vec<PathBuf>,
    /// Go on reading as the files grow, through rotation and truncation, until interrupted
    #[arg(short, long)]
    follow: bool,
    /// Send nothing, but show what each sketch would get
    #[arg(long)]
    dry_run: bool,
    /// With --dry-run: take the feed from this configuration file, and ask no server
    #[arg(long, value_name = "FILE", requires = "dry_run")]
    config: Option<PathBuf>,
    #[command(flatten)]
    connection: ConnectionArgs,
}

fn find_feed(args: &FeedArgs, connection: &Connection) -> Result<Feed, Error> {
    #[derive(Deserialize)]
    struct List {
        feeds: Vec<Map<String, Value>>,
    }
    let configs = match &args.config {
        Some(path) => Settings { config: Some(path.clone()), ..Settings::default() }
            .with_file()
            .map_err(Error::Other)?
            .feeds
            .unwrap_or_default(),
        None => {
            // A feed's settings stand beside its figures.
            let figures = serde_json::to_value(FeedStats::default()).map_err(Error::other)?;
            let config = |mut feed: Map<String, Value>| {
                feed.retain(|key, _| figures.get(key).is_none());
                serde_json::from_value::<FeedConfig>(feed.into()).map_err(Error::other)
            };
            parse_reply::<List>(&connection.get("/v1/feeds")?)?
                .feeds
                .into_iter()
                .map(config)
                .collect::<Result<_, _>>()?
        }
    };
    let mut feeds = Feeds::new(configs).map_err(Error::Other)?.0;
    let known = feeds.keys().cloned().collect::<Vec<_>>().join(", ");
    feeds
        .remove(&args.name)
        .ok_or_else(|| Error::other(format!("there is no feed {}; there are {known}", args.name)))
}

pub(super) fn run(args: FeedArgs) -> Result<(), Error> {
    let connection = Connection::new(&args.connection)?;
    let (options, files) =
        (find_feed(&args, &connection)?.options, files::expand(&args.files, None)?);
    let (guesses_format, follows) = (options.guesses_format(), args.follow && !args.dry_run);
    let (messages, progress) =
        Job { follows, keeps_pieces: !args.dry_run, ..Job::new(options) }.start(files)?;
    let (mut tally, mut records, mut preview) = (Tally::default(), 0, Preview::default());
    tally.warns_at_once = follows;
    let sent = tally.drain(messages, |tally, source, Chunk { decoded, piece, .. }| {
        if args.dry_run {
            tally.events += decoded.events() as u64;
            preview.add(source.describe(), decoded);
        } else if !piece.is_empty() {
            let format = if guesses_format {
                format!("&format={}", source.records_format)
            } else {
                String::new()
            };
            let fed: Fed = parse_reply(&connection.post(
                &format!("/v1/feeds/{}?charset=utf-8{format}", args.name),
                &[],
                piece,
            )?)?;
            tally.events += fed.events + fed.late;
            tally.late += fed.late;
            tally.refused += fed.skipped.saturating_sub(decoded.skips.total());
            fed.warnings.into_iter().for_each(|warning| tally.warn(warning));
        }
        // At a fault, the records before it in the same stretch are not sent.
        records += if args.dry_run || !piece.is_empty() { decoded.records() } else { 0 };
        progress.set_message(counted(records, "record"));
        Ok(())
    });
    progress.finish_and_clear();
    let verb = if args.dry_run { "Would send" } else { "Sent" };
    sent.map_err(|cause| {
        Error::other(format!("{cause}. {verb} {} before that", counted(records, "record")))
    })?;
    tally.conclude(|| false)?;
    let (records, events) = (counted(records, "record"), counted(tally.events, "event"));
    let summary = format!(
        "{verb} {records} ({}) to {}, as {events}{}",
        tally.formats(),
        args.name,
        tally.remarks()
    );
    Ok(writeln!(io::stdout(), "{}{}", preview.finish(), printable(&summary))?)
}

/// What a dry run shows.
#[derive(Default)]
struct Preview {
    first_events: String,
    events_by_sketch: BTreeMap<String, u64>,
}

impl Preview {
    fn add(&mut self, source: String, decoded: &crate::ingest::Decoded) {
        let groups = || decoded.routed.iter().flat_map(|routed| &routed.groups);
        if self.first_events.is_empty() {
            let each = (SHOWN_EVENTS / groups().count().max(1)).max(2);
            let events = groups().flat_map(|it| {
                (0..it.batch.len().min(each)).map(|at| (it.sketch.clone(), &it.batch, at))
            });
            self.first_events = format!(
                "{source}\n\n{}\n",
                terminal::events("SKETCH", events.take(4 * SHOWN_EVENTS))
            );
        }
        for group in groups() {
            let is_shown = self.events_by_sketch.len() < SHOWN_SKETCHES
                || self.events_by_sketch.contains_key(&group.sketch);
            let name = if is_shown { &group.sketch } else { "(others)" };
            *self.events_by_sketch.entry(name.into()).or_default() += group.batch.len() as u64;
        }
    }

    fn finish(self) -> String {
        if self.events_by_sketch.is_empty() {
            return self.first_events;
        }
        let rows =
            self.events_by_sketch.into_iter().map(|(name, events)| vec![events.to_string(), name]);
        self.first_events
            + &terminal::table(&[("EVENTS", Align::Right), ("SKETCH", Align::Left)], rows)
            + "\n"
    }
}

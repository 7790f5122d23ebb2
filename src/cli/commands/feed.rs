//! `topkd feed`: sends files to a feed.
//!
//! The command decodes the files too, with the feed's own settings. That lets it cut them between
//! records, and name a bad line by its position in its file.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::PathBuf;

use serde::Deserialize;
use serde_json::{Map, Value};

use crate::cli::connection::{Connection, ConnectionArgs, parse_reply};
use crate::cli::destinations::feed::RemoteFeed;
use crate::cli::error::Error;
use crate::cli::input::bookmarks::ResumeTarget;
use crate::cli::input::driver::{Destination, FileArgs};
use crate::cli::input::reader::{FileChunk, InputFile};
use crate::cli::output::summary::{Summary, counted};
use crate::cli::output::terminal::{self, Align, printable};
use crate::feeds::{Feed, FeedConfig, FeedStats, Feeds};
use crate::ingest::SketchBatch;
use crate::server::Settings;

/// How many events a dry run shows, shared among the sketches.
const SHOWN_EVENTS: usize = 10;
/// How many sketches a dry run lists.
const SHOWN_SKETCHES: usize = 100;

#[derive(clap::Args)]
pub(crate) struct FeedArgs {
    /// The feed
    name: String,
    #[command(flatten)]
    files: FileArgs,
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
            // The list mixes each feed's settings with its statistics.
            let stats = serde_json::to_value(FeedStats::default()).map_err(Error::other)?;
            let config = |mut feed: Map<String, Value>| {
                feed.retain(|key, _| stats.get(key).is_none());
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

pub(crate) fn run(args: FeedArgs) -> Result<(), Error> {
    let connection = Connection::new(&args.connection)?;
    let feed = find_feed(&args, &connection)?;
    let mut preview = Preview::default();
    let summary = if args.dry_run {
        args.files.dry_run(feed.options)?.run(&mut preview)?
    } else {
        let driver =
            args.files.driver(feed.options.clone(), ResumeTarget::Feed(args.name.clone()))?;
        let mut feed = RemoteFeed::new(connection, feed, driver.bookmarks());
        driver.run(&mut feed)?
    };
    let report = format!(
        "{} {} ({}) to {}, as {}{}",
        if args.dry_run { "Would send" } else { "Sent" },
        counted(summary.counts.records, "record"),
        summary.formats(),
        args.name,
        summary.events(),
        summary.remarks()
    );
    Ok(writeln!(io::stdout(), "{}{}", preview.into_text(), printable(&report))?)
}

/// What a dry run shows.
#[derive(Default)]
struct Preview {
    first_events: String,
    events_by_sketch: BTreeMap<String, u64>,
}

impl Destination for Preview {
    fn write(
        &mut self,
        source: &InputFile,
        chunk: &FileChunk,
        summary: &mut Summary,
    ) -> Result<(), Error> {
        let decoded = &chunk.decoded;
        summary.counts.records += decoded.records();
        summary.counts.events += decoded.events() as u64;
        let batches = || decoded.by_sketch.iter().flat_map(|by_sketch| &by_sketch.batches);
        if self.first_events.is_empty() {
            let each = (SHOWN_EVENTS / batches().count().max(1)).max(2);
            let events = batches().flat_map(|it| {
                (0..it.batch.len().min(each)).map(|at| (it.sketch.clone(), &it.batch, at))
            });
            self.first_events = format!(
                "{}\n\n{}\n",
                source.describe(),
                terminal::events("SKETCH", events.take(4 * SHOWN_EVENTS))
            );
        }
        for SketchBatch { sketch, batch, .. } in batches() {
            let is_shown = self.events_by_sketch.len() < SHOWN_SKETCHES
                || self.events_by_sketch.contains_key(sketch);
            let name = if is_shown { sketch } else { "(others)" };
            *self.events_by_sketch.entry(name.into()).or_default() += batch.len() as u64;
        }
        Ok(())
    }

    fn close(&mut self, result: Result<(), Error>, summary: &Summary) -> Result<(), Error> {
        let records = counted(summary.counts.records, "record");
        result.map_err(|cause| Error::other(format!("{cause}. Would send {records} before that")))
    }
}

impl Preview {
    fn into_text(self) -> String {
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

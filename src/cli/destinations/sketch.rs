//! A sketch on a server, which gets the decoded events as protobuf.

use std::ops::Range;

use serde::Deserialize;

use super::upload::{RequestPart, Uploader};
use crate::cli::connection::{Connection, PROTOBUF, parse_reply};
use crate::cli::error::Error;
use crate::cli::input::bookmarks::SharedBookmarks;
use crate::cli::input::driver::{Destination, has_event_clock};
use crate::cli::input::reader::{FileChunk, InputFile};
use crate::cli::output::summary::Summary;
use crate::ingest::{self, Decoded, Position, Reason, Skips};
use crate::registry::Description;
use crate::transport::sketch_path;

#[derive(Deserialize)]
struct Reply {
    accepted: u64,
    skipped: u64,
    late: u64,
    #[serde(default)]
    warnings: Vec<String>,
    /// If this is present, the last warning says the same in words, since a protobuf body causes
    /// no warnings about input. Older servers never send it.
    first_skipped: Option<FirstSkipped>,
}

#[derive(Deserialize)]
struct FirstSkipped {
    index: Option<usize>,
    detail: String,
}

pub(crate) struct RemoteSketch {
    uploader: Uploader,
    path: String,
    events_path: String,
    /// The sketch's excess deletes before the first delete of this run, once there is one.
    excess_before: Option<u64>,
}

impl RemoteSketch {
    pub(crate) fn new(
        connection: Connection,
        name: &str,
        skip_invalid: bool,
        bookmarks: Option<SharedBookmarks>,
    ) -> Self {
        let path = sketch_path(name);
        let events_path =
            format!("{path}/events{}", if skip_invalid { "?on_invalid=skip" } else { "" });
        Self {
            uploader: Uploader::new(connection, bookmarks),
            path,
            events_path,
            excess_before: None,
        }
    }

    pub(crate) fn has_sent_deletes(&self) -> bool {
        self.excess_before.is_some()
    }

    /// After a successful run: creates the sketch if no event did, and counts the excess deletes.
    pub(crate) fn finish(&self, summary: &mut Summary) -> Result<(), Error> {
        if summary.counts.events == 0 {
            self.post_empty_batch()?;
        }
        if let Some(before) = self.excess_before
            && let Some(after) = self.describe()
        {
            summary.counts.excess_deletes = after.stats.excess_deletes.saturating_sub(before);
        }
        Ok(())
    }

    fn post_empty_batch(&self) -> Result<Reply, Error> {
        parse_reply(&self.uploader.post(&self.events_path, &[PROTOBUF], &[])?)
    }

    fn describe(&self) -> Option<Description> {
        parse_reply(&self.uploader.connection.get(&self.path).ok()?).ok()
    }
}

impl Destination for RemoteSketch {
    /// Finds out whether the last batch of an earlier run was applied, by sending an empty batch
    /// under its sequence. If it was, the reply has its counts. If not, it can never be applied now.
    fn open(&mut self, _: &mut Summary) -> Result<(), Error> {
        let Some(bookmarks) = &self.uploader.bookmarks else { return Ok(()) };
        if bookmarks.lock().pending_sequence().is_some() {
            let Reply { accepted, skipped, late, .. } = self.post_empty_batch()?;
            bookmarks.lock().resolve(accepted + skipped + late > 0);
        }
        Ok(())
    }

    fn write(
        &mut self,
        source: &InputFile,
        chunk: &FileChunk,
        summary: &mut Summary,
    ) -> Result<(), Error> {
        let decoded = &chunk.decoded;
        let all = 0..decoded.batch.len();
        let earlier =
            all.clone().take_while(|&at| decoded.position(at).number() < source.start).count();
        summary.counts.sent_earlier += earlier as u64;
        let range = earlier..all.end;
        if range.is_empty() {
            return Ok(());
        }
        if !self.has_sent_deletes() && range.clone().any(|at| decoded.batch.weight(at) < 0) {
            self.excess_before = Some(self.describe().map_or(0, |it| it.stats.excess_deletes));
        }
        let entries = Entries { path: &self.events_path, prefix: &source.prefix, decoded, range };
        self.uploader.send(source, chunk, vec![entries], summary)
    }

    fn close(&mut self, result: Result<(), Error>, summary: &Summary) -> Result<(), Error> {
        self.uploader.close(result, summary.counts.events, "event")
    }

    fn has_event_clock(&self) -> bool {
        self.describe().is_some_and(|sketch| has_event_clock(&sketch.spec))
    }
}

/// A range of a chunk's entries.
struct Entries<'a> {
    path: &'a str,
    prefix: &'a str,
    decoded: &'a Decoded,
    range: Range<usize>,
}

impl RequestPart for Entries<'_> {
    fn size(&self) -> usize {
        self.range.len()
    }

    fn last(&self) -> Position {
        self.decoded.position(self.range.end - 1)
    }

    fn position_of(&self, index: usize) -> Option<Position> {
        Some(self.decoded.position(self.range.clone().nth(index)?))
    }

    fn split(&self) -> Option<Vec<Self>> {
        let Range { start, end } = self.range;
        let middle = start.midpoint(end);
        (start < middle)
            .then(|| [start..middle, middle..end].map(|range| Self { range, ..*self }).into())
    }

    fn post(&self, uploader: &Uploader, summary: &mut Summary) -> Result<(), Error> {
        let body = ingest::encode(&self.decoded.batch, self.range.clone());
        let mut reply: Reply = parse_reply(&uploader.post(self.path, &[PROTOBUF], &body)?)?;
        summary.counts.events += (self.range.len() as u64).saturating_sub(reply.skipped);
        summary.counts.late += reply.late;
        if reply.first_skipped.is_some() {
            reply.warnings.pop();
        }
        for warning in reply.warnings {
            summary.diagnostics.warn(warning);
        }
        if reply.skipped > 0 {
            let mut skips =
                Skips::of(reply.skipped, ingest::Error::of_record(Reason::Rejected, ""));
            skips.first = reply.first_skipped.map(|FirstSkipped { index, detail }| {
                let mut cause = ingest::Error::of_record(Reason::Rejected, detail);
                cause.position = index.and_then(|index| self.position_of(index));
                cause.into()
            });
            summary.diagnostics.add_skips(self.prefix, skips);
        }
        Ok(())
    }
}

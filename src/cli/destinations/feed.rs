//! A feed on a server, which gets the records as text and decodes them itself.

use serde::Deserialize;

use super::upload::{RequestPart, Uploader};
use crate::cli::connection::{Connection, parse_reply};
use crate::cli::error::Error;
use crate::cli::input::bookmarks::SharedBookmarks;
use crate::cli::input::driver::Destination;
use crate::cli::input::piece::Piece;
use crate::cli::input::reader::{FileChunk, InputFile};
use crate::cli::output::summary::{Counts, Summary};
use crate::feeds::Feed;
use crate::ingest::{Position, Warning};
use crate::transport::escape;

#[derive(Deserialize)]
struct Reply {
    records: u64,
    events: u64,
    skipped: u64,
    late: u64,
    #[serde(default)]
    warnings: Vec<String>,
}

pub(crate) struct RemoteFeed {
    uploader: Uploader,
    feed: Feed,
}

impl RemoteFeed {
    pub(crate) fn new(
        connection: Connection,
        feed: Feed,
        bookmarks: Option<SharedBookmarks>,
    ) -> Self {
        Self { uploader: Uploader::new(connection, bookmarks), feed }
    }
}

impl Destination for RemoteFeed {
    /// Sends again what an earlier run was sending when it stopped. Some of the feed's sketches may
    /// have applied that and others not, so only the same records can complete it.
    fn open(&mut self, summary: &mut Summary) -> Result<(), Error> {
        let pending = self.uploader.bookmarks.as_ref().and_then(|it| it.lock().pending_pieces());
        let Some((bookmark, pieces)) = pending else { return Ok(()) };
        let skipped = pieces.iter().map(|piece| piece.skipped).sum();
        let stack = pieces.into_iter().map(|piece| Records { feed: &self.feed, piece }).collect();
        self.uploader.send_stack("", bookmark, stack, summary)?;
        // These events are counted as an earlier run's, when this run meets them in the file.
        let Counts { records, late, rejected, .. } = summary.counts;
        summary.counts = Counts {
            resent: records,
            resent_skipped: skipped,
            late,
            rejected,
            ..Counts::default()
        };
        Ok(())
    }

    fn write(
        &mut self,
        source: &InputFile,
        chunk: &FileChunk,
        summary: &mut Summary,
    ) -> Result<(), Error> {
        let Some(piece) = &chunk.piece else { return Ok(()) };
        let mut unsent = Vec::new();
        let earlier = piece.clone().split_off(source.start, &self.feed.options, &mut unsent);
        summary.counts.sent_earlier += earlier.ok_or_else(|| {
            Error::other(format!(
                "{}cannot tell the new records before {} from those that an earlier run sent",
                source.prefix,
                piece.last()
            ))
        })?;
        let parts = unsent.into_iter().map(|piece| Records { feed: &self.feed, piece }).collect();
        self.uploader.send(source, chunk, parts, summary)
    }

    fn close(&mut self, result: Result<(), Error>, summary: &Summary) -> Result<(), Error> {
        self.uploader.close(result, summary.counts.records, "record")
    }
}

struct Records<'a> {
    feed: &'a Feed,
    piece: Piece,
}

impl RequestPart for Records<'_> {
    fn size(&self) -> usize {
        self.piece.body.len()
    }

    fn last(&self) -> Position {
        self.piece.last()
    }

    fn split(&self) -> Option<Vec<Self>> {
        let pieces = self.piece.split(&self.feed.options)?;
        Some(pieces.into_iter().map(|piece| Self { feed: self.feed, piece }).collect())
    }

    fn piece(&self) -> Option<Piece> {
        Some(self.piece.clone())
    }

    fn post(&self, uploader: &Uploader, summary: &mut Summary) -> Result<(), Error> {
        let mut path = format!("/v1/feeds/{}?charset=utf-8", escape(&self.feed.config.name));
        if self.feed.options.guesses_format() {
            path += &format!("&format={}", escape(&self.piece.format));
        }
        let reply: Reply = parse_reply(&uploader.post(&path, &[], &self.piece.body)?)?;
        summary.counts.records += reply.records;
        summary.counts.events += reply.events + reply.late;
        summary.counts.late += reply.late;
        summary.counts.rejected += reply.skipped.saturating_sub(self.piece.skipped);
        // This command already warns of how the whole file was read, so it shows only the
        // server's other warnings. A body with no events has no others.
        if self.piece.events > 0 && !reply.warnings.is_empty() {
            let mut known = self.piece.warnings(&self.feed.options);
            let texts: Vec<_> = known.iter().map(|it| it.diagnostic().to_string()).collect();
            for warning in reply.warnings.iter().filter(|warning| !texts.contains(warning)) {
                summary.diagnostics.warn(warning);
            }
            // The server sees one body, and may have to guess what the whole file shows.
            known.retain(Warning::is_guessed_column);
            summary.diagnostics.add_input_warnings("in a request: ", usize::MAX, known);
        }
        Ok(())
    }
}

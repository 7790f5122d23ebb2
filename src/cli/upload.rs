//! Sends batches to one sketch, one at a time, since a delete must not overtake its insert.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::Deserialize;

use super::bookmarks::{Bookmarks, Fingerprint};
use super::connection::{Connection, PROTOBUF, parse_reply};
use super::error::Error;
use super::reading::Source;
use super::tally::{Tally, counted};
use crate::ingest::{self, Decoded, Reason, Skips};
use crate::registry::Description;
use crate::transport::SEQUENCE;

#[derive(Deserialize)]
struct Reply {
    accepted: u64,
    skipped: u64,
    late: u64,
    #[serde(default)]
    warnings: Vec<String>,
}

pub(super) struct Upload {
    connection: Connection,
    path: String,
    route: String,
    bookmarks: Option<Arc<Mutex<Bookmarks>>>,
    /// Halves each time the server finds a body too large.
    most_entries: usize,
    /// The place of the last entry that the server has acknowledged.
    through: Option<String>,
    /// The sketch's excess deletes before our first delete.
    excess_before: Option<u64>,
}

impl Upload {
    /// Settles the batch that an earlier run was sending when it stopped.
    pub(super) fn new(
        connection: Connection,
        path: String,
        skip_invalid: bool,
        bookmarks: Option<Arc<Mutex<Bookmarks>>>,
    ) -> Result<Self, Error> {
        let route = format!("{path}/events{}", if skip_invalid { "?on_invalid=skip" } else { "" });
        let upload = Self {
            connection,
            path,
            route,
            bookmarks,
            most_entries: usize::MAX,
            through: None,
            excess_before: None,
        };
        if upload.bookmarks.as_ref().is_some_and(|it| it.lock().pending().is_some()) {
            // An empty batch under the same number is told what the real one did, or else bars it.
            let reply = upload.post(&[])?;
            upload.settle(reply.accepted + reply.skipped + reply.late > 0);
        }
        Ok(upload)
    }

    fn post(&self, body: &[u8]) -> Result<Reply, Error> {
        let sequence = self.bookmarks.as_ref().and_then(|it| it.lock().pending());
        let mut headers = vec![PROTOBUF];
        headers.extend(sequence.as_deref().map(|it| (SEQUENCE, it)));
        parse_reply(&self.connection.post(&self.route, &headers, body)?)
    }

    fn settle(&self, was_applied: bool) {
        self.bookmarks.iter().for_each(|it| it.lock().settle(was_applied));
    }

    pub(super) fn describe(&self) -> Option<Description> {
        self.connection.get(&self.path).and_then(|body| parse_reply(&body)).ok()
    }

    pub(super) fn send(
        &mut self,
        tally: &mut Tally,
        source: &Source,
        decoded: &Decoded,
        fingerprint: Fingerprint,
    ) -> Result<(), Error> {
        let batch = &decoded.batch;
        let mut start =
            (0..batch.len()).take_while(|&at| decoded.position(at).number() < source.start).count();
        tally.earlier += start as u64;
        if !tally.has_deletes && (start..batch.len()).any(|at| batch.weight(at) < 0) {
            tally.has_deletes = true;
            self.excess_before = Some(self.describe().map_or(0, |it| it.stats.excess_deletes));
        }
        while start < batch.len() {
            let part = start..start + self.most_entries.min(batch.len() - start);
            let last = decoded.position(part.end - 1);
            if let Some(bookmarks) = &self.bookmarks {
                bookmarks.lock().begin(source.bookmark, fingerprint, last.number() + 1)?;
            }
            match self.post(&ingest::encode(batch, part.clone())) {
                Ok(reply) => {
                    self.settle(true);
                    self.through = Some(format!("{}{last}", source.prefix));
                    start = part.end;
                    reply.add_to(tally, source, decoded, part);
                }
                Err(Error::Rejected(problem)) if problem.status == 413 && part.len() > 1 => {
                    self.most_entries = part.len() / 2;
                }
                Err(error) => {
                    return Err(Error::other(
                        source.prefix.clone() + &explain(error, decoded, part),
                    ));
                }
            }
        }
        Ok(())
    }

    pub(super) fn finish(&self, tally: &mut Tally) -> Result<(), Error> {
        if tally.events == 0 {
            self.post(&[])?;
        }
        if let Some((before, after)) =
            self.excess_before.and_then(|before| Some((before, self.describe()?)))
        {
            tally.excess = after.stats.excess_deletes.saturating_sub(before);
        }
        Ok(())
    }

    pub(super) fn save_bookmarks(&self) -> Result<(), Error> {
        self.bookmarks.iter().try_for_each(|it| it.lock().save())
    }

    pub(super) fn so_far(&self, tally: &Tally) -> String {
        let through =
            self.through.as_ref().map(|place| format!(", through {place}")).unwrap_or_default();
        let remedy = match &self.bookmarks {
            Some(_) => "; the same command goes on from there",
            None if tally.events > 0 => {
                "; a run with --resume FILE can be repeated without counting twice"
            }
            None => "",
        };
        format!("Already sent: {}{through}{remedy}", counted(tally.events, "event"))
    }
}

impl Reply {
    fn add_to(self, tally: &mut Tally, source: &Source, decoded: &Decoded, part: Range<usize>) {
        tally.events += part.len() as u64 - self.skipped;
        tally.late += self.late;
        let mut cause = ingest::Error::of_record(Reason::Refused, "the sketch refused it");
        for warning in self.warnings {
            match Skips::first_in(&warning) {
                Some((index, detail)) => {
                    cause = ingest::Error::of_record(Reason::Refused, detail)
                        .at(decoded.position(part.start + index));
                }
                None => tally.warn(warning),
            }
        }
        if self.skipped > 0 {
            tally.skip(&source.prefix, Skips::of(self.skipped, cause));
        }
    }
}

/// Restates the failure of a batch in terms of the file.
fn explain(error: Error, decoded: &Decoded, part: Range<usize>) -> String {
    match error {
        Error::Rejected(problem) if problem.status < 500 || problem.status == 507 => {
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

//! Sends batches to a server exactly once, and splits any that it finds too large.
//!
//! They go one at a time, since a delete must not overtake its insert.

use crate::cli::connection::Connection;
use crate::cli::error::Error;
use crate::cli::input::bookmarks::SharedBookmarks;
use crate::cli::input::piece::Piece;
use crate::cli::input::reader::{FileChunk, InputFile};
use crate::cli::output::summary::{Summary, counted};
use crate::ingest::Position;
use crate::transport::SEQUENCE;

/// The records of one request. There is at least one.
pub(super) trait RequestPart: Sized {
    /// A measure that grows with the request's body.
    fn size(&self) -> usize;

    /// Where the last record is in its file.
    fn last(&self) -> Position;

    /// Where the entry that the server knows by this index is in its file.
    fn position_of(&self, _index: usize) -> Option<Position> {
        None
    }

    /// Splits it into two or more, if it can be split.
    fn split(&self) -> Option<Vec<Self>>;

    /// What a later run needs in order to send it again.
    fn piece(&self) -> Option<Piece> {
        None
    }

    /// Makes the request, and adds the reply to the summary.
    fn post(&self, uploader: &Uploader, summary: &mut Summary) -> Result<(), Error>;
}

pub(super) struct Uploader {
    pub(super) connection: Connection,
    pub(super) bookmarks: Option<SharedBookmarks>,
    /// A larger part is split without asking the server. It falls with each 413.
    max_size: usize,
    /// The file and the position of the last record that the server has acknowledged.
    last_sent: Option<String>,
}

impl Uploader {
    pub(super) fn new(connection: Connection, bookmarks: Option<SharedBookmarks>) -> Self {
        Self { connection, bookmarks, max_size: usize::MAX, last_sent: None }
    }

    /// Posts a body, under the sequence of the pending batch if there is one.
    pub(super) fn post(
        &self,
        path: &str,
        headers: &[(&str, &str)],
        body: &[u8],
    ) -> Result<Vec<u8>, Error> {
        let sequence = self.bookmarks.as_ref().and_then(|it| it.lock().pending_sequence());
        let mut headers = headers.to_vec();
        headers.extend(sequence.as_deref().map(|sequence| (SEQUENCE, sequence)));
        self.connection.post(path, &headers, body)
    }

    /// Sends some parts of a chunk, in their order.
    pub(super) fn send(
        &mut self,
        source: &InputFile,
        chunk: &FileChunk,
        mut parts: Vec<impl RequestPart>,
        summary: &mut Summary,
    ) -> Result<(), Error> {
        if let Some(bookmarks) = &self.bookmarks {
            bookmarks.lock().set_fingerprint(source.bookmark, chunk.fingerprint);
        }
        parts.reverse();
        self.send_stack(&source.prefix, source.bookmark, parts, summary)
    }

    /// Sends the parts from the top of `stack` down. `bookmark` is their file's bookmark.
    pub(super) fn send_stack<P: RequestPart>(
        &mut self,
        prefix: &str,
        bookmark: usize,
        mut stack: Vec<P>,
        summary: &mut Summary,
    ) -> Result<(), Error> {
        while let Some(part) = stack.pop() {
            if part.size() > self.max_size
                && let Some(parts) = part.split()
            {
                stack.extend(parts.into_iter().rev());
                continue;
            }
            if let Some(bookmarks) = &self.bookmarks {
                let pieces = stack.iter().chain([&part]).filter_map(P::piece).collect();
                bookmarks.lock().begin(bookmark, part.last().number() + 1, pieces)?;
            }
            let Err(error) = part.post(self, summary) else {
                if let Some(bookmarks) = &self.bookmarks {
                    bookmarks.lock().resolve(true);
                }
                self.last_sent = Some(format!("{prefix}{}", part.last()));
                continue;
            };
            let is_too_large = matches!(&error, Error::Rejected(problem) if problem.status == 413);
            let Some(parts) = is_too_large.then(|| part.split()).flatten() else {
                // The user may now shorten or delete the record, so no copy of it must be sent.
                if let Some(bookmarks) = self.bookmarks.as_ref().filter(|_| is_too_large) {
                    bookmarks.lock().abandon_pieces();
                }
                return Err(Error::other(format!("{prefix}{}", explain(&error, &part))));
            };
            // The limit is three quarters and not one half, so that the larger of two unequal
            // halves is still tried as it is.
            self.max_size = self.max_size.min(part.size() * 3 / 4);
            stack.extend(parts.into_iter().rev());
        }
        Ok(())
    }

    /// Saves the bookmarks, and adds to any error how many events or records were sent.
    pub(super) fn close(
        &self,
        result: Result<(), Error>,
        sent: u64,
        noun: &str,
    ) -> Result<(), Error> {
        let saved = self.bookmarks.as_ref().map_or(Ok(()), |it| it.lock().save());
        let Err(cause) = result.and(saved) else { return Ok(()) };
        let through =
            self.last_sent.as_ref().map(|last| format!(", through {last}")).unwrap_or_default();
        let remedy = match &self.bookmarks {
            Some(_) => "; the same command goes on from there",
            None if sent > 0 => "; a run with --resume FILE can be repeated without counting twice",
            None => "",
        };
        Err(Error::other(format!(
            "{cause}. Already sent: {}{through}{remedy}",
            counted(sent, noun)
        )))
    }
}

/// Restates the failure of a request in terms of the file.
fn explain(error: &Error, part: &impl RequestPart) -> String {
    match error {
        Error::Rejected(problem) if problem.status == 413 => {
            format!("{}: the record is too large for one request: {problem}", part.last())
        }
        Error::Rejected(problem) if problem.status < 500 || problem.status == 507 => {
            match problem.index.and_then(|index| part.position_of(index)) {
                Some(position) => format!("{position}: {problem}"),
                None => problem.to_string(),
            }
        }
        Error::Unreachable { maybe_received: false, .. } => error.to_string(),
        _ => {
            let span = match part.position_of(0) {
                Some(first) => format!("from {first} to {}", part.last()),
                None => format!("that ends at {}", part.last()),
            };
            format!("{error}. The batch {span} may or may not have been applied")
        }
    }
}

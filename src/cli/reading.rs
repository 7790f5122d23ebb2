//! Decodes files in the background, and hands their batches over in order.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, SyncSender};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use parking_lot::Mutex;

use super::bookmarks::{Bookmarks, Fingerprint};
use super::error::Error;
use super::files::{cannot_open, is_finished, is_stdin, may_be_growing};
use super::follow::{Followed, Generations};
use super::input::in_flags;
use super::terminal::printable;
use crate::ingest::{self, Audit, Decoded, Options, Reader};

/// Batches decoded ahead of the one being used.
const QUEUED_BATCHES: usize = 8;

/// One file, from its start to its end or its rotation.
pub(super) struct Source {
    /// What starts a message about it: its path if there are several, and else nothing.
    pub(super) prefix: String,
    pub(super) format: String,
    /// The same, without what it may be wrapped in.
    pub(super) records_format: String,
    pub(super) fields: Vec<String>,
    pub(super) bookmark: usize,
    /// Entries before this line or index were sent by an earlier run.
    pub(super) start: usize,
}

/// A stretch of a file.
pub(super) struct Chunk {
    pub(super) decoded: Decoded,
    /// The file's, as far as it has been read.
    pub(super) fingerprint: Fingerprint,
    /// If the job keeps pieces: the stretch as a body that stands alone.
    pub(super) piece: Vec<u8>,
}

pub(super) enum Message {
    Opened(Arc<Source>),
    Batch(Arc<Source>, Box<Chunk>),
    Ended(Arc<Source>, Box<Audit>),
    Failed(Error),
    /// Every file has ended, or the user has had enough.
    Done,
}

#[derive(Clone)]
pub(super) struct Job {
    pub(super) options: Options,
    pub(super) bookmarks: Option<Arc<Mutex<Bookmarks>>>,
    pub(super) follows: bool,
    pub(super) keeps_pieces: bool,
}

struct Worker {
    job: Job,
    names_files: bool,
    progress: ProgressBar,
    sender: SyncSender<Message>,
}

impl Job {
    pub(super) fn new(options: Options) -> Self {
        Self { options, bookmarks: None, follows: false, keeps_pieces: false }
    }

    /// The bar follows the bytes read, when standard error is a terminal. After a failure the
    /// threads are left behind, since one may be waiting on a pipe for good.
    pub(super) fn start(
        self,
        files: Vec<PathBuf>,
    ) -> Result<(Receiver<Message>, ProgressBar), Error> {
        let progress = progress_bar(&files, self.follows)?;
        let (sender, messages) = mpsc::sync_channel(QUEUED_BATCHES);
        let (finished, growing): (Vec<_>, Vec<_>) =
            files.iter().cloned().partition(|it| !self.follows || is_finished(it, &files));
        if self.follows {
            stop_on_signal(sender.clone())?;
        }
        let worker = Arc::new(Worker {
            job: self,
            names_files: files.len() > 1,
            progress: progress.clone(),
            sender,
        });
        std::thread::Builder::new().spawn(move || {
            worker.guard(|| finished.iter().try_for_each(|path| worker.read(path, open(path)?)));
            if growing.is_empty() {
                let _ = worker.sender.send(Message::Done);
            }
            for path in growing {
                let follower = worker.clone();
                let follow = move || follower.guard(|| follower.follow(&path));
                worker.guard(|| Ok(std::thread::Builder::new().spawn(follow).map(drop)?));
            }
        })?;
        Ok((messages, progress))
    }
}

impl Worker {
    fn guard(&self, work: impl FnOnce() -> Result<(), Error>) {
        if let Err(error) = work() {
            let _ = self.sender.send(Message::Failed(error));
        }
    }

    fn follow(&self, path: &Path) -> Result<(), Error> {
        let generations = Generations::watch(path).map_err(|it| cannot_open(path, it))?;
        loop {
            self.read(path, Box::new(Followed::oldest_of(&generations)))?;
        }
    }

    fn read(&self, path: &Path, bytes: Box<dyn Read + Send>) -> Result<(), Error> {
        let prefix = if self.names_files { format!("{}: ", path.display()) } else { String::new() };
        let send = |message| self.sender.send(message).map_err(|_| Error::other("stopped"));
        let mut options = self.job.options.clone();
        let (bookmark, start) =
            self.job.bookmarks.as_ref().map_or((0, 0), |it| it.lock().claim(path));
        options.records.start = start;
        let mut reader = Reader::new(self.progress.wrap_read(bytes), Some(path), options)
            .map_err(|error| Error::other(format!("{prefix}{}", in_flags(error))))?;
        let (format, fields) = (reader.reading().name(), reader.audit.names.clone());
        reader.may_grow = self.job.bookmarks.is_some() && !self.job.follows && may_be_growing(path);
        if self.job.keeps_pieces {
            reader.keep_pieces();
        }
        let records_format = reader.reading().of_records().name();
        let source = Arc::new(Source { records_format, prefix, format, fields, bookmark, start });
        send(Message::Opened(source.clone()))?;
        while let Some(decoded) = reader.next() {
            let decoded = decoded.map_err(|fault| source.explain(fault))?;
            let (fingerprint, piece) =
                (Fingerprint::of(reader.first_bytes()), std::mem::take(&mut reader.piece));
            send(Message::Batch(source.clone(), Chunk { decoded, fingerprint, piece }.into()))?;
        }
        send(Message::Ended(source, reader.audit.into()))
    }
}

impl Source {
    /// Its format and fields, for a terminal.
    pub(super) fn describe(&self) -> String {
        let mut text = printable(&format!("{}format: {}", self.prefix, self.format));
        if !self.fields.is_empty() {
            text += &format!("\nfields: {}", printable(&self.fields.join(", ")));
        }
        text
    }

    fn explain(&self, fault: ingest::Error) -> Error {
        let can_skip = fault.reason.is_some() && !fault.detail.contains("on_missing");
        let mut message = format!("{}{}", self.prefix, in_flags(&fault));
        if !fault.detail.contains("read as") {
            message += &format!(" (read as {})", self.format);
        }
        Error::other(
            message + if can_skip { "; --on-invalid skip passes over such records" } else { "" },
        )
    }
}

pub(super) fn open(path: &Path) -> Result<Box<dyn Read + Send>, Error> {
    if is_stdin(path) {
        return Ok(Box::new(io::stdin()));
    }
    Ok(Box::new(File::open(path).map_err(|cause| cannot_open(path, cause))?))
}

pub(super) fn progress_bar(files: &[PathBuf], is_endless: bool) -> Result<ProgressBar, Error> {
    let size = |path: &PathBuf| {
        path.metadata().ok().filter(|it| it.is_file() && !is_endless).map(|it| it.len())
    };
    let (bar, template) = match files.iter().map(size).sum() {
        Some(size) => (ProgressBar::new(size), "{wide_bar} {percent:>3}%  {msg}  {eta} left"),
        None => (ProgressBar::no_length(), "{spinner} {bytes}  {msg}"),
    };
    let style = ProgressStyle::with_template(template).map_err(Error::other)?;
    Ok(bar.with_style(style).with_finish(ProgressFinish::AndClear))
}

/// A second signal ends the process, in case the server does not answer.
fn stop_on_signal(sender: SyncSender<Message>) -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    let mut stops = runtime.block_on(async { crate::server::Stops::watch() })?;
    std::thread::Builder::new().spawn(move || {
        runtime.block_on(stops.next());
        std::thread::spawn(move || sender.send(Message::Done).is_ok());
        runtime.block_on(stops.next());
        std::process::exit(1);
    })?;
    Ok(())
}

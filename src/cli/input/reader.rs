//! Decodes files on other threads, and hands over their chunks in order.

use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, SyncSender};

use indicatif::ProgressBar;

use super::bookmarks::{Fingerprint, SharedBookmarks};
use super::files;
use super::follow::{FollowedFile, Generations};
use super::piece::Piece;
use crate::cli::error::Error;
use crate::cli::output::diagnostics;
use crate::cli::output::terminal::printable;
use crate::ingest::{Decoded, OptionStyle, Options, Reader, Warning};

/// How far decoding may run ahead of the destination.
const MAX_QUEUED_CHUNKS: usize = 8;

/// One file, from its start to its end or its rotation.
pub(crate) struct InputFile {
    /// What starts a message about the file: its path if there are several, and else nothing.
    pub(crate) prefix: String,
    pub(crate) format: String,
    fields: Vec<String>,
    /// The index of the file's bookmark, if there are bookmarks.
    pub(crate) bookmark: usize,
    /// An earlier run sent the records before this line or index.
    pub(crate) start: usize,
}

impl InputFile {
    /// The file's format and fields, for a dry run.
    pub(crate) fn describe(&self) -> String {
        let mut text = printable(&format!("{}format: {}", self.prefix, self.format));
        if !self.fields.is_empty() {
            text += &format!("\nfields: {}", printable(&self.fields.join(", ")));
        }
        text
    }
}

/// Some consecutive records of a file.
pub(crate) struct FileChunk {
    pub(crate) decoded: Decoded,
    /// The fingerprint of the file, as far as it has been read.
    pub(crate) fingerprint: Fingerprint,
    /// The records as text, if they are for a feed and can be sent.
    pub(crate) piece: Option<Piece>,
}

pub(super) enum Message {
    Opened(Arc<InputFile>),
    Chunk(Arc<InputFile>, Box<FileChunk>),
    Ended(Arc<InputFile>, Vec<Warning>),
    Failed(Error),
    /// Every file has ended, or the user has interrupted the run.
    Done,
}

pub(super) struct ReadOptions {
    decoding: Options,
    pub(super) bookmarks: Option<SharedBookmarks>,
    pub(super) follows: bool,
    pub(super) keeps_pieces: bool,
}

impl ReadOptions {
    pub(super) fn new(decoding: Options) -> Self {
        Self { decoding, bookmarks: None, follows: false, keeps_pieces: false }
    }

    /// A feed's options are settings in the configuration, and all others are flags.
    pub(super) fn style(&self) -> OptionStyle {
        match self.decoding.records.feed_counts {
            Some(_) => OptionStyle::Parameters,
            None => OptionStyle::Flags,
        }
    }

    /// Reads the finished files in turn, and then follows each of the others on a thread of its
    /// own. The threads are never joined, because one may wait on a pipe for ever.
    pub(super) fn spawn_readers(
        self,
        paths: Vec<PathBuf>,
        progress: ProgressBar,
    ) -> Result<Receiver<Message>, Error> {
        let (sender, messages) = mpsc::sync_channel(MAX_QUEUED_CHUNKS);
        let (finished, growing): (Vec<_>, Vec<_>) = paths
            .iter()
            .cloned()
            .partition(|path| !self.follows || files::is_finished(path, &paths));
        if self.follows {
            stop_on_signal(sender.clone())?;
        }
        let worker =
            Arc::new(Worker { options: self, names_files: paths.len() > 1, progress, sender });
        std::thread::Builder::new().spawn(move || {
            let result = finished.iter().try_for_each(|path| worker.read(path, files::open(path)?));
            worker.send_if_failed(result);
            if growing.is_empty() {
                let _ = worker.sender.send(Message::Done);
            }
            for path in growing {
                let follower = worker.clone();
                let follow = move || follower.send_if_failed(follower.follow(&path));
                let spawned = std::thread::Builder::new().spawn(follow);
                worker.send_if_failed(spawned.map(drop).map_err(Error::Io));
            }
        })?;
        Ok(messages)
    }
}

struct Worker {
    options: ReadOptions,
    names_files: bool,
    progress: ProgressBar,
    sender: SyncSender<Message>,
}

impl Worker {
    fn send(&self, message: Message) -> Result<(), Error> {
        self.sender.send(message).map_err(|_| Error::other("the run has ended"))
    }

    fn send_if_failed(&self, result: Result<(), Error>) {
        if let Err(error) = result {
            let _ = self.send(Message::Failed(error));
        }
    }

    fn follow(&self, path: &Path) -> Result<(), Error> {
        let generations =
            Generations::watch(path).map_err(|cause| files::cannot_open(path, cause))?;
        loop {
            self.read(path, Box::new(FollowedFile::oldest_of(&generations)))?;
        }
    }

    fn read(&self, path: &Path, bytes: Box<dyn Read + Send>) -> Result<(), Error> {
        let ReadOptions { decoding, bookmarks, follows, keeps_pieces } = &self.options;
        let prefix = if self.names_files { format!("{}: ", path.display()) } else { String::new() };
        let (bookmark, start) = bookmarks.as_ref().map_or((0, 0), |it| it.lock().claim(path));
        let style = self.options.style();
        let mut options = decoding.clone();
        options.records.start = start;
        let mut reader = Reader::new(self.progress.wrap_read(bytes), Some(path), options)
            .map_err(|error| diagnostics::input_error(&prefix, &error, style))?;
        reader.may_grow = bookmarks.is_some() && !follows && files::may_be_growing(path);
        if *keeps_pieces {
            reader.keep_pieces();
        }
        let format = reader.input_format().name();
        let fields = reader.detector.names.clone();
        let source = Arc::new(InputFile { prefix, format, fields, bookmark, start });
        self.send(Message::Opened(source.clone()))?;

        while let Some(decoded) = reader.next() {
            let decoded = decoded.map_err(|error| {
                diagnostics::decoding_error(&source.prefix, &source.format, &error, style)
            })?;
            let piece = Piece::take(&mut reader, &decoded);
            let fingerprint = Fingerprint::of(reader.first_bytes());
            let chunk = Box::new(FileChunk { decoded, fingerprint, piece });
            self.send(Message::Chunk(source.clone(), chunk))?;
        }
        self.send(Message::Ended(source, reader.detector.findings()))
    }
}

/// Ends the run at Ctrl-C or SIGTERM. A second signal ends the process, in case the server does
/// not answer.
fn stop_on_signal(sender: SyncSender<Message>) -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    let mut stops = runtime.block_on(async { crate::server::StopSignals::watch() })?;
    std::thread::Builder::new().spawn(move || {
        runtime.block_on(stops.next());
        std::thread::spawn(move || sender.send(Message::Done).is_ok());
        runtime.block_on(stops.next());
        std::process::exit(1);
    })?;
    Ok(())
}

//! Decodes files on other threads, and hands over their chunks in order.

use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{self, Receiver, SyncSender};

use indicatif::ProgressBar;

use super::bookmarks::{Fingerprint, SharedBookmarks};
use super::files;
use super::follow::{FollowedFile, LogFile, LogFiles, MAX_RENAMED, POLL_INTERVAL};
use super::piece::Piece;
use crate::cli::error::Error;
use crate::cli::output::diagnostics;
use crate::cli::output::summary::SurveyedFile;
use crate::cli::output::terminal::printable;
use crate::ingest::{Decoded, OptionStyle, Options, Reader, Warning};

/// How far decoding may run ahead of the destination.
const MAX_QUEUED_CHUNKS: usize = 8;
/// A file of more than this is decoded on every core. A pipe never is, since its size reads as 0.
const LARGE_FILE_BYTES: u64 = 1 << 20;

/// One file, from its start to its end or its rotation.
pub(crate) struct InputFile {
    /// What starts a message about the file: its path if there are several, and else nothing.
    pub(crate) prefix: String,
    /// Tells it from the other files of the run, even from those that had its name.
    pub(super) serial: usize,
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
    Opened(Arc<InputFile>, Box<SurveyedFile>),
    Chunk(Arc<InputFile>, Box<FileChunk>),
    /// The signs that a file is misread, as far as it has been read.
    Findings(Arc<InputFile>, Vec<Warning>),
    Warning(String),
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

    /// Reads the finished files in turn, and then follows each of the others.
    /// The threads are never joined, because one may wait on a pipe for ever.
    pub(super) fn spawn_readers(
        self,
        paths: Vec<PathBuf>,
        progress: ProgressBar,
    ) -> Result<Receiver<Message>, Error> {
        let (sender, messages) = mpsc::sync_channel(MAX_QUEUED_CHUNKS);
        let is_growing = |path: &PathBuf| self.follows && !files::is_finished(path, &paths);
        let (growing, mut finished): (Vec<_>, Vec<_>) = paths.iter().cloned().partition(is_growing);
        // Each log comes after those of its rotated files that a slow writer may still add to.
        let with_newest_rotations = |log: PathBuf| {
            let rotations = finished.iter().rev().filter(|it| files::is_plain_rotation(it, &log));
            let newest: Vec<_> = rotations.take(MAX_RENAMED / 2).cloned().collect();
            (finished.extract_if(.., |path| newest.contains(path)).collect::<Vec<_>>(), log)
        };
        let growing: Vec<_> = growing.into_iter().map(with_newest_rotations).collect();
        if self.follows {
            stop_on_signal(sender.clone())?;
        }
        let (names_files, opened_files) = (paths.len() > 1, AtomicUsize::new(0));
        let worker =
            Arc::new(Worker { options: self, names_files, opened_files, progress, sender });
        worker.spawn(move |worker| {
            finished.iter().try_for_each(|path| worker.read(path, files::open(path)?, None))?;
            if growing.is_empty() {
                return worker.send(Message::Done);
            }
            let follow = |(rotated, log): (Vec<_>, PathBuf)| {
                worker.spawn(move |worker| worker.follow(&rotated, &log))
            };
            growing.into_iter().try_for_each(follow)
        })?;
        Ok(messages)
    }
}

struct Worker {
    options: ReadOptions,
    names_files: bool,
    opened_files: AtomicUsize,
    progress: ProgressBar,
    sender: SyncSender<Message>,
}

impl Worker {
    fn send(&self, message: Message) -> Result<(), Error> {
        self.sender.send(message).map_err(|_| Error::other("the run has ended"))
    }

    /// Runs a job on a thread of its own. If the job fails, so does the run.
    fn spawn(
        self: &Arc<Self>,
        job: impl FnOnce(&Arc<Self>) -> Result<(), Error> + Send + 'static,
    ) -> Result<(), Error> {
        let worker = self.clone();
        std::thread::Builder::new().spawn(move || {
            if let Err(error) = job(&worker) {
                let _ = worker.send(Message::Failed(error));
            }
        })?;
        Ok(())
    }

    /// Starts a thread for each file that has had the log's name. A new file is opened as soon as
    /// it appears, so none is missed while the readers are delayed.
    fn follow(self: &Arc<Self>, rotated: &[PathBuf], log: &Path) -> Result<(), Error> {
        let mut log_files = LogFiles::of(log);
        for path in rotated.iter().map(PathBuf::as_path).chain([log]) {
            let opened = log_files.open_if_new(path);
            self.follow_file(path, opened.map_err(|it| files::cannot_open(path, it))?)?;
        }
        loop {
            std::thread::sleep(POLL_INTERVAL);
            for path in log_files.unseen(log) {
                // During a rotation a name may be missing, or not yet readable.
                self.follow_file(log, log_files.open_if_new(&path).unwrap_or_default())?;
            }
            if let Some(warning) = log_files.close_excess() {
                self.send(Message::Warning(format!("{}{warning}", self.prefix(log))))?;
            }
        }
    }

    fn follow_file(
        self: &Arc<Self>,
        path: &Path,
        log_file: Option<Arc<LogFile>>,
    ) -> Result<(), Error> {
        let Some(log_file) = log_file else { return Ok(()) };
        let path = path.to_owned();
        self.spawn(move |worker| {
            let warn = |text: &str| {
                let _ = worker.send(Message::Warning(format!("{}{text}", worker.prefix(&path))));
            };
            // Each truncation starts the file again.
            loop {
                worker.read(&path, FollowedFile::new(log_file.clone(), warn), Some(&log_file))?;
                if log_file.is_closing() {
                    return Ok(());
                }
            }
        })
    }

    fn prefix(&self, path: &Path) -> String {
        if self.names_files { format!("{}: ", path.display()) } else { String::new() }
    }

    fn read(
        &self,
        path: &Path,
        bytes: impl Read + Send,
        followed: Option<&LogFile>,
    ) -> Result<(), Error> {
        let ReadOptions { decoding, bookmarks, follows, keeps_pieces } = &self.options;
        let prefix = self.prefix(path);
        let (bookmark, start) = bookmarks.as_ref().map_or((0, 0), |it| it.lock().claim(path));
        let style = self.options.style();
        let mut options = decoding.clone();
        options.records.start = start;
        let mut reader = Reader::new(self.progress.wrap_read(bytes), Some(path), options)
            .map_err(|error| diagnostics::input_error(&prefix, &error, style))?;
        reader.may_grow = bookmarks.is_some() && !follows && files::may_be_growing(path);
        if *keeps_pieces {
            reader.keep_pieces();
        } else if followed.is_none() && path.metadata().is_ok_and(|it| it.len() > LARGE_FILE_BYTES)
        {
            let cores = std::thread::available_parallelism().map_or(1, usize::from);
            reader.use_threads(if cores > 1 { cores } else { 0 })?;
        }
        let format = reader.input_format().name();
        let fields = reader.field_names().to_vec();
        let survey = reader.survey.take();
        let surveyed = SurveyedFile { path: path.into(), prefix: prefix.clone(), survey };
        let serial = self.opened_files.fetch_add(1, Ordering::Relaxed);
        let source = Arc::new(InputFile { prefix, serial, format, fields, bookmark, start });
        self.send(Message::Opened(source.clone(), surveyed.into()))?;

        while let Some(decoded) = reader.next() {
            let decoded = decoded.map_err(|error| {
                diagnostics::decoding_error(&source.prefix, &source.format, &error, style)
            })?;
            let piece = Piece::take(&mut reader, &decoded);
            let first_bytes = reader.first_bytes();
            let fingerprint =
                Fingerprint::of(followed.map_or(first_bytes, |it| it.own_part(first_bytes)));
            let chunk = Box::new(FileChunk { decoded, fingerprint, piece });
            self.send(Message::Chunk(source.clone(), chunk))?;
            if *follows {
                let mut findings = reader.findings();
                findings.retain(Warning::is_about_options);
                self.send(Message::Findings(source.clone(), findings))?;
            }
        }
        self.send(Message::Findings(source, reader.findings()))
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

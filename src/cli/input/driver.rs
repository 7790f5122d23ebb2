//! Takes files to a destination, and sums up what became of their records.

use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;

use super::bookmarks::{Bookmarks, ResumeTarget, SharedBookmarks};
use super::files;
use super::reader::{FileChunk, InputFile, Message, ReadOptions};
use crate::cli::error::Error;
use crate::cli::output::summary::Summary;
use crate::ingest::Options;
use crate::sketch::{Clock, Spec};

/// The files of a command that sends them to a server.
#[derive(clap::Args)]
pub(crate) struct FileArgs {
    /// Files, plain or compressed, and directories; - is standard input
    #[arg(required = true)]
    files: Vec<PathBuf>,
    /// Go on reading as the files grow, through rotation and truncation, until interrupted
    #[arg(short, long)]
    follow: bool,
    /// Keep track in this file of what has been sent, and go on from where it says
    #[arg(long, value_name = "STATE_FILE")]
    resume: Option<PathBuf>,
}

impl FileArgs {
    /// A driver for a dry run, which neither follows nor resumes.
    pub(crate) fn dry_run(&self, options: Options) -> Result<Driver, Error> {
        let mut files = files::expand(&self.files, self.resume.as_deref())?;
        let copies = self.resume.as_ref().map(|_| files::take_compressed_copies(&mut files));
        Ok(Driver { files, copies: copies.unwrap_or_default(), options: ReadOptions::new(options) })
    }

    pub(crate) fn driver(&self, options: Options, target: ResumeTarget) -> Result<Driver, Error> {
        let mut driver = self.dry_run(options)?;
        driver.options.follows = self.follow;
        driver.options.keeps_pieces = matches!(target, ResumeTarget::Feed(_));
        if let Some(path) = &self.resume {
            if !driver.files.iter().all(|file| file.is_file()) {
                return Err(Error::other(
                    "--resume needs files, since a pipe cannot be read again",
                ));
            }
            let bookmarks = Bookmarks::open(path, target)?;
            driver.files = files::with_rotations(&driver.files, |file| bookmarks.knows(file));
            driver.options.bookmarks = Some(Arc::new(Mutex::new(bookmarks)));
        }
        Ok(driver)
    }
}

/// Where records go.
pub(crate) trait Destination {
    /// Runs before any file is read.
    fn open(&mut self, _summary: &mut Summary) -> Result<(), Error> {
        Ok(())
    }

    /// Takes the next chunk of a file, and adds what became of its events to the summary.
    fn write(
        &mut self,
        source: &InputFile,
        chunk: &FileChunk,
        summary: &mut Summary,
    ) -> Result<(), Error>;

    /// Runs at the end with the result so far, even if that is an error.
    fn close(&mut self, result: Result<(), Error>, _summary: &Summary) -> Result<(), Error> {
        result
    }

    /// Whether the events go to a window that follows their own times.
    fn has_event_clock(&self) -> bool {
        false
    }
}

pub(crate) fn has_event_clock(spec: &Spec) -> bool {
    spec.window.as_ref().is_some_and(|window| window.clock == Clock::Event)
}

pub(crate) struct Driver {
    files: Vec<PathBuf>,
    /// The compressed copies of `files`, which `--resume` leaves out.
    copies: Vec<PathBuf>,
    options: ReadOptions,
}

impl Driver {
    /// A driver that reads each file once, from its start to its end.
    pub(crate) fn new(paths: &[PathBuf], options: Options) -> Result<Self, Error> {
        let files = files::expand(paths, None)?;
        Ok(Self { files, copies: Vec::new(), options: ReadOptions::new(options) })
    }

    pub(crate) fn bookmarks(&self) -> Option<SharedBookmarks> {
        self.options.bookmarks.clone()
    }

    /// Writes every record to the destination, and prints the warnings.
    pub(crate) fn run(self, destination: &mut impl Destination) -> Result<Summary, Error> {
        let mut summary = Summary::new(
            files::total_bytes(&self.files),
            self.options.follows,
            self.options.style(),
        )?;
        for copy in &self.copies {
            let copy = copy.display();
            summary.diagnostics.warn(format!(
                "{copy} is not read, since it is a compressed copy of another input"
            ));
        }
        let result = destination.open(&mut summary);
        let result = result.and_then(|()| self.write_all(destination, &mut summary));
        summary.progress.finish_and_clear();
        destination.close(result, &summary)?;
        summary.finish(|| destination.has_event_clock())?;
        Ok(summary)
    }

    fn write_all(
        self,
        destination: &mut impl Destination,
        summary: &mut Summary,
    ) -> Result<(), Error> {
        for message in self.options.spawn_readers(self.files, summary.progress.clone())? {
            match message {
                Message::Opened(source, surveyed) => {
                    summary.add_format(&source.format);
                    summary.add_survey(*surveyed);
                }
                Message::Chunk(source, chunk) => {
                    destination.write(&source, &chunk, summary)?;
                    summary.counts.unmatched += chunk.decoded.unmatched;
                    summary.diagnostics.add_skips(&source.prefix, chunk.decoded.skips);
                    summary.progress.set_message(summary.events());
                }
                Message::Findings(source, warnings) => {
                    summary.diagnostics.add_input_warnings(&source.prefix, source.serial, warnings)
                }
                Message::Warning(warning) => summary.diagnostics.warn(warning),
                Message::Failed(error) => return Err(error),
                Message::Done => return Ok(()),
            }
        }
        Err(Error::other("the decoder failed"))
    }
}

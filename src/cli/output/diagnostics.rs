//! The one place where the errors and warnings about input become text.
//!
//! In every function, `prefix` names the file if the command reads several, and is otherwise empty.

use std::fmt::Display;
use std::io::{self, Write};

use super::terminal::printable;
use crate::cli::error::Error;
use crate::cli::input_flags::in_flags;
use crate::ingest::{self, Audit, Skips};

/// Later warnings are dropped, so that a long run cannot fill the memory or the screen.
const MAX_WARNINGS: usize = 32;

/// An error that needs no word on the format: none was chosen yet, or a sketch rejected an event.
pub(crate) fn input_error(prefix: &str, error: &ingest::Error) -> Error {
    Error::other(format!("{prefix}{}", in_flags(error)))
}

/// An error of a file that was being decoded as `format`.
pub(crate) fn decoding_error(prefix: &str, format: &str, error: &ingest::Error) -> Error {
    let mut message = input_error(prefix, error).to_string();
    if !error.detail.contains("read as") {
        message += &format!(" (read as {format})");
    }
    if error.reason.is_some() && !error.detail.contains("on_missing") {
        message += "; --on-invalid skip passes over such records";
    }
    Error::other(message)
}

/// The warnings and the skipped records of one run.
#[derive(Default)]
pub(crate) struct Diagnostics {
    skips: Skips,
    warnings: Vec<String>,
    /// Whether each warning is printed as it comes, because the run has no end.
    prints_at_once: bool,
    /// The first file of which every record was skipped, with its prefix.
    all_skipped: Option<(String, Box<Audit>)>,
    /// The warning about the first file whose time field is not read.
    unread_time: Option<String>,
}

impl Diagnostics {
    pub(super) fn new(prints_at_once: bool) -> Self {
        Self { prints_at_once, ..Self::default() }
    }

    pub(super) fn skips(&self) -> &Skips {
        &self.skips
    }

    pub(crate) fn warn(&mut self, warning: impl Display) {
        let warning = printable(&in_flags(warning));
        if !self.warnings.contains(&warning) && self.warnings.len() < MAX_WARNINGS {
            if self.prints_at_once {
                let _ = writeln!(io::stderr(), "warning: {warning}");
            }
            self.warnings.push(warning);
        }
    }

    pub(crate) fn add_skips(&mut self, prefix: &str, skips: Skips) {
        if let (None, Some(first)) = (&self.skips.first, &skips.first) {
            self.warn(format!("the first record skipped was {prefix}{first}"));
        }
        self.skips.absorb(skips);
    }

    /// Takes the audit of a file that has been read to its end.
    pub(crate) fn add_audit(&mut self, prefix: &str, audit: Box<Audit>) {
        for warning in audit.warnings() {
            self.warn(format!("{prefix}{warning}"));
        }
        if let Some(warning) = audit.unread_time() {
            self.unread_time.get_or_insert(format!("{prefix}{warning}"));
        }
        if audit.nothing_matched().is_some() {
            self.all_skipped.get_or_insert((prefix.into(), audit));
        }
    }

    fn nothing_matched(&self) -> Option<String> {
        let (prefix, audit) = self.all_skipped.as_ref()?;
        Some(format!("{prefix}{}", audit.nothing_matched()?))
    }

    /// For a run that counted nothing: fails if that is because every record was skipped.
    pub(super) fn check_not_all_skipped(&self, formats: &str) -> Result<(), Error> {
        match (self.nothing_matched(), &self.skips.first) {
            (Some(cause), Some(first)) => {
                Err(Error::other(in_flags(format!("{cause} (read as {formats}; {first})"))))
            }
            _ => Ok(()),
        }
    }

    /// Prints the warnings at the end of a run. An unread time matters only to a window that
    /// follows the events' own times.
    pub(super) fn print(&mut self, has_event_clock: impl FnOnce() -> bool) -> io::Result<()> {
        let unread_time = self.unread_time.take().filter(|_| has_event_clock());
        for warning in [self.nothing_matched(), unread_time].into_iter().flatten() {
            self.warn(warning);
        }
        if !self.prints_at_once {
            for warning in &self.warnings {
                writeln!(io::stderr(), "warning: {warning}")?;
            }
        }
        Ok(())
    }
}

//! The one place where the errors and warnings about input become text.
//!
//! In every function, `prefix` names the file if the command reads several, and is otherwise empty.

use std::fmt::Display;
use std::io::{self, Write};

use super::terminal::printable;
use crate::cli::error::Error;
use crate::ingest::{self, Doubt, OptionStyle, Skips, Warning};

/// No more are kept, so that a long run cannot fill the memory or the screen.
const MAX_WARNINGS: usize = 32;

/// An error that does not depend on the format: none was chosen yet, or a sketch rejected an event.
pub(crate) fn input_error(prefix: &str, error: &ingest::Error, style: OptionStyle) -> Error {
    Error::other(format!("{prefix}{}", error.diagnostic().render(style)))
}

/// An error of a file that was being decoded as `format`.
pub(crate) fn decoding_error(
    prefix: &str,
    format: &str,
    error: &ingest::Error,
    style: OptionStyle,
) -> Error {
    let mut message = input_error(prefix, error, style).to_string();
    if !error.names_format {
        message += &format!(" (read as {format})");
    }
    if error.reason.is_some() && !error.detail.names_option("on_missing") {
        message += match style {
            OptionStyle::Flags => "; --on-invalid skip passes over such records",
            OptionStyle::Parameters => {
                "; a feed with on_invalid = \"skip\" passes over such records"
            }
        };
    }
    Error::other(message)
}

struct Line {
    /// What the warning is about, if its text changes as more records are read.
    subject: Option<Subject>,
    text: String,
    is_printed: bool,
}

/// The serial number of a file, a field, and what is doubtful about its values.
type Subject = (usize, String, Doubt);

/// The warnings and the skipped records of one run.
pub(crate) struct Diagnostics {
    style: OptionStyle,
    pub(super) skips: Skips,
    warnings: Vec<Line>,
    dropped_warnings: u64,
    /// Whether each warning is printed as it comes, because the run has no end.
    prints_at_once: bool,
    /// The warning about the first file of which every record was skipped.
    all_skipped: Option<String>,
    /// The warning about the first file whose times are not read.
    unread_time: Option<String>,
}

impl Diagnostics {
    pub(super) fn new(prints_at_once: bool, style: OptionStyle) -> Self {
        Self {
            style,
            skips: Skips::default(),
            warnings: Vec::new(),
            dropped_warnings: 0,
            prints_at_once,
            all_skipped: None,
            unread_time: None,
        }
    }

    pub(crate) fn warn(&mut self, warning: impl Display) {
        self.warn_about(None, &warning.to_string());
    }

    /// A later warning about the same subject replaces an earlier one.
    fn warn_about(&mut self, subject: Option<Subject>, warning: &str) {
        let text = printable(warning);
        let is_same =
            |line: &&mut Line| line.text == text || (subject.is_some() && line.subject == subject);
        if let Some(line) = self.warnings.iter_mut().find(is_same) {
            line.is_printed &= line.text == text;
            line.text = text;
            return;
        }
        if self.prints_at_once {
            let _ = writeln!(io::stderr(), "warning: {text}");
            self.warnings.drain(..self.warnings.len().saturating_sub(MAX_WARNINGS - 1));
        }
        if self.warnings.len() == MAX_WARNINGS {
            self.dropped_warnings += 1;
        } else {
            self.warnings.push(Line { subject, text, is_printed: self.prints_at_once });
        }
    }

    pub(crate) fn add_skips(&mut self, prefix: &str, skips: Skips) {
        if let (None, Some(first)) = (&self.skips.first, &skips.first) {
            let first = first.diagnostic().render(self.style);
            self.warn(format!("the first record skipped was {prefix}{first}"));
        }
        self.skips.absorb(skips);
    }

    /// Takes the signs that a file is misread. `serial` tells the file from others of its name.
    pub(crate) fn add_input_warnings(
        &mut self,
        prefix: &str,
        serial: usize,
        warnings: Vec<Warning>,
    ) {
        for warning in warnings {
            let text = format!("{prefix}{}", warning.diagnostic().render(self.style));
            let subject =
                warning.doubted_values().map(|(doubt, field, _)| (serial, field.into(), doubt));
            match warning {
                Warning::AllSkipped(_) => _ = self.all_skipped.get_or_insert(text),
                _ if warning.needs_event_clock() => _ = self.unread_time.get_or_insert(text),
                _ => self.warn_about(subject, &text),
            }
        }
    }

    /// For a run that counted nothing: fails if that is because every record was skipped.
    pub(super) fn check_not_all_skipped(&self, formats: &str) -> Result<(), Error> {
        let (Some(cause), Some(first)) = (&self.all_skipped, &self.skips.first) else {
            return Ok(());
        };
        let first = first.diagnostic().render(self.style);
        Err(Error::other(format!("{cause} (read as {formats}; {first})")))
    }

    /// Prints the warnings at the end of a run. An unread time matters only to a window that
    /// follows the events' own times.
    pub(super) fn print(&mut self, has_event_clock: impl FnOnce() -> bool) -> io::Result<()> {
        let unread_time = self.unread_time.take().filter(|_| has_event_clock());
        for warning in [self.all_skipped.take(), unread_time].into_iter().flatten() {
            self.warn(warning);
        }
        for line in self.warnings.iter().filter(|line| !line.is_printed) {
            writeln!(io::stderr(), "warning: {}", line.text)?;
        }
        if self.dropped_warnings > 0 {
            writeln!(io::stderr(), "warning: {} more are not shown", self.dropped_warnings)?;
        }
        Ok(())
    }
}

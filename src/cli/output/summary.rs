//! The progress bar, and what became of the records of some files.

use std::path::PathBuf;

use indicatif::{HumanCount, ProgressBar, ProgressFinish, ProgressStyle};

use super::diagnostics::Diagnostics;
use crate::cli::error::Error;
use crate::ingest::{OptionStyle, Survey};

#[derive(Default)]
pub(crate) struct Counts {
    /// Events that reached the destination, late ones included.
    pub(crate) events: u64,
    /// Records that a feed has read. Each may give several events.
    pub(crate) records: u64,
    pub(crate) late: u64,
    /// Events of a feed that its sketches rejected.
    pub(crate) rejected: u64,
    /// Deleted weight for which there was nothing to delete.
    pub(crate) excess_deletes: u64,
    /// Events that an earlier run sent.
    pub(crate) sent_earlier: u64,
    /// Records that an earlier run was sending to a feed when it stopped.
    pub(crate) resent: u64,
    /// The resent records that the feed skipped.
    pub(crate) resent_skipped: u64,
    /// Records that a condition left out.
    pub(crate) unmatched: u64,
}

/// The most kinds of file that are described.
const MAX_KINDS: usize = 8;

pub(crate) struct SurveyedFile {
    pub(crate) path: PathBuf,
    /// What starts a message about the file.
    pub(crate) prefix: String,
    pub(crate) survey: Option<Survey>,
}

pub(crate) struct Summary {
    pub(crate) counts: Counts,
    pub(crate) diagnostics: Diagnostics,
    /// It follows the bytes that are read, and shows only if standard error is a terminal.
    pub(crate) progress: ProgressBar,
    formats: Vec<String>,
    /// The first file of each format and chosen item.
    pub(crate) kinds: Vec<SurveyedFile>,
}

/// As in "1 event" and "1,200 events".
pub(crate) fn counted(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", HumanCount(count), if count == 1 { "" } else { "s" })
}

impl Summary {
    /// `total_bytes` is the size of the input, if that is known.
    pub(crate) fn new(
        total_bytes: Option<u64>,
        follows: bool,
        option_style: OptionStyle,
    ) -> Result<Self, Error> {
        let (bar, template) = match total_bytes.filter(|_| !follows) {
            Some(size) => (ProgressBar::new(size), "{wide_bar} {percent:>3}%  {msg}  {eta} left"),
            None => (ProgressBar::no_length(), "{spinner} {bytes}  {msg}"),
        };
        let style = ProgressStyle::with_template(template).map_err(Error::other)?;
        Ok(Self {
            counts: Counts::default(),
            diagnostics: Diagnostics::new(follows, option_style),
            progress: bar.with_style(style).with_finish(ProgressFinish::AndClear),
            formats: Vec::new(),
            kinds: Vec::new(),
        })
    }

    pub(crate) fn add_format(&mut self, format: &str) {
        if !self.formats.iter().any(|known| known == format) {
            self.formats.push(format.into());
        }
    }

    pub(crate) fn add_survey(&mut self, file: SurveyedFile) {
        let kind = |it: &SurveyedFile| it.survey.as_ref().map(|it| (it.input, it.item.clone()));
        if self.kinds.len() < MAX_KINDS && self.kinds.iter().all(|it| kind(it) != kind(&file)) {
            self.kinds.push(file);
        }
    }

    pub(crate) fn formats(&self) -> String {
        self.formats.join(", ")
    }

    pub(crate) fn events(&self) -> String {
        counted(self.counts.events, "event")
    }

    /// Prints the warnings. Fails if there were records and every one was skipped.
    pub(crate) fn finish(&mut self, has_event_clock: impl FnOnce() -> bool) -> Result<(), Error> {
        if self.counts.events + self.counts.sent_earlier == 0 {
            self.diagnostics.check_not_all_skipped(&self.formats())?;
        }
        Ok(self.diagnostics.print(has_event_clock)?)
    }

    /// A clause for each count that is not 0, to end a command's last line with.
    pub(crate) fn remarks(&self) -> String {
        let clause = |count: u64, words: &str| {
            (count > 0).then(|| format!("; {} {words}", HumanCount(count)))
        };
        let counts = &self.counts;
        let skips = &self.diagnostics.skips;
        let is_all_late = counts.late > 0 && counts.late == counts.events;
        let clauses = [
            (counts.resent > 0).then(|| {
                format!(
                    "; first completed an interrupted batch of {}",
                    counted(counts.resent, "record")
                )
            }),
            clause(counts.resent_skipped, "of those skipped"),
            clause(counts.sent_earlier, "sent by an earlier run"),
            clause(counts.unmatched, "passed over by a condition"),
            (skips.total() > 0).then(|| format!("; skipped {}", skips.breakdown())),
            clause(counts.rejected, "that a sketch would not take"),
            clause(counts.late, "too late for the window"),
            is_all_late
                .then(|| " (old events need a fresh window with \"clock\": \"event\")".into()),
            clause(
                counts.excess_deletes,
                "of the deleted weight in excess, with nothing to delete",
            ),
        ];
        clauses.into_iter().flatten().collect()
    }
}

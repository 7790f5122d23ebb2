//! A sketch in this process, which needs no server.

use std::borrow::Cow;

use crate::cli::error::Error;
use crate::cli::input::driver::Destination;
use crate::cli::input::reader::{FileChunk, InputFile};
use crate::cli::output::diagnostics;
use crate::cli::output::summary::Summary;
use crate::ingest::{self, OptionStyle, Reason, Skips};
use crate::sketch::Sketch;

pub(crate) struct LocalSketch<'a> {
    pub(crate) sketch: &'a mut Sketch,
    /// The time at which every event arrives.
    pub(crate) now_ms: i64,
    pub(crate) skip_invalid: bool,
}

impl Destination for LocalSketch<'_> {
    fn write(
        &mut self,
        source: &InputFile,
        chunk: &FileChunk,
        summary: &mut Summary,
    ) -> Result<(), Error> {
        let decoded = &chunk.decoded;
        let mut batch = Cow::Borrowed(&decoded.batch);
        if let Err(rejection) = self.sketch.check(&batch, self.now_ms) {
            let position = decoded.position(rejection.index().unwrap_or_default());
            let cause =
                ingest::Error::of_record(Reason::Rejected, rejection.to_string()).at(position);
            if !self.skip_invalid {
                return Err(diagnostics::input_error(&source.prefix, &cause, OptionStyle::Flags));
            }
            batch = Cow::Owned(self.sketch.without_invalid_events(&batch, self.now_ms));
            let skipped = (decoded.batch.len() - batch.len()) as u64;
            summary.diagnostics.add_skips(&source.prefix, Skips::of(skipped, cause));
        }
        let applied = self.sketch.apply(&batch, self.now_ms).map_err(Error::other)?;
        summary.counts.events += batch.len() as u64;
        summary.counts.late += applied.late;
        summary.counts.excess_deletes += applied.excess_deletes;
        for warning in self.sketch.warnings_after(&applied).sentences() {
            summary.diagnostics.warn(warning);
        }
        Ok(())
    }

    /// The time of arrival means nothing here, so any window needs the events' own times.
    fn has_event_clock(&self) -> bool {
        self.sketch.spec().window.is_some()
    }
}

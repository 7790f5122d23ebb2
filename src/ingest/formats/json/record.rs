//! Reads a record by the skeleton of an earlier one, where they match.
//!
//! One program's records mostly have the same keys in the same order, so the text between their
//! values is the same. Comparing that text replaces reading each key and looking it up. A record
//! that differs in any way is read again by [`Paths`], which reports any error.

use super::cursor::Cursor;
use super::paths::Paths;
use super::skeleton::Skeleton;
use crate::ingest::diagnostics::Error;
use crate::ingest::values::Value;

/// If records keep differing, a skeleton is still tried at least once in this many.
const MAX_BACKOFF: u32 = 64;

#[derive(Default)]
pub(super) struct RecordReader<'t> {
    skeleton: Skeleton<'t>,
    /// How many records in a row have differed from the skeleton.
    misses: u32,
    /// How many records to read before a skeleton is learnt again.
    backoff: u32,
}

impl<'t> RecordReader<'t> {
    /// Reads the record at the cursor, as [`Paths::read`] does.
    #[inline(always)]
    pub(super) fn read(
        &mut self,
        paths: &Paths<'_>,
        cursor: &mut Cursor<'t>,
        values: &mut [Value<'t>],
    ) -> Result<(), Error> {
        cursor.peek();
        if self.skeleton.is_usable
            && let Some(end) = self.read_by_skeleton(paths, cursor.clone(), values)
        {
            cursor.at = end;
            self.misses = 0;
            return Ok(());
        }
        self.read_by_keys(paths, cursor, values)
    }

    /// Returns where the record ends. It fills exactly the fields that the last record filled.
    #[inline(always)]
    fn read_by_skeleton(
        &self,
        paths: &Paths<'_>,
        mut cursor: Cursor<'t>,
        values: &mut [Value<'t>],
    ) -> Option<usize> {
        for step in &self.skeleton.steps {
            step.before.skip(&mut cursor)?;
            match step.slot {
                Some(slot) => values[slot] = paths.take(&mut cursor, slot, step.depth).ok()?,
                None => cursor.skip_value(step.depth).ok()?,
            }
        }
        self.skeleton.end.skip(&mut cursor).map(|()| cursor.at)
    }

    #[inline(never)]
    fn read_by_keys(
        &mut self,
        paths: &Paths<'_>,
        cursor: &mut Cursor<'t>,
        values: &mut [Value<'t>],
    ) -> Result<(), Error> {
        if self.backoff > 0 {
            self.backoff -= 1;
            return paths.read(cursor, values);
        }
        self.misses = (self.misses + 1).min(MAX_BACKOFF);
        if self.misses > 2 && self.skeleton.is_usable {
            self.backoff = self.misses;
            self.skeleton.give_up();
            return paths.read(cursor, values);
        }
        self.skeleton.begin(cursor);
        let read = paths.read_noting(cursor, values, Some(&mut self.skeleton));
        self.skeleton.is_usable &= read.is_ok();
        if self.skeleton.is_usable {
            self.skeleton.finish(cursor);
        } else {
            self.backoff = self.misses - 1;
        }
        read
    }
}

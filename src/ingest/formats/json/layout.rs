//! Reads a record by the layout of an earlier one.
//!
//! One program's records mostly have the same keys in the same order, so the text between their
//! values is the same. Comparing that text takes the place of reading each key and looking it up.
//! Nothing is refused here: a record that differs in any way is read again by [`Paths`].

use super::cursor::Cursor;
use super::paths::Paths;
use crate::ingest::error::Error;
use crate::ingest::record::Value;

/// A record with more values than this has no layout, which bounds the memory.
const MOST_STEPS: usize = 256;
/// Where records keep differing, a layout is tried at least once in this many.
const LONGEST_PAUSE: u32 = 64;

/// Text that must come next, with its first bytes ready for a single comparison.
#[derive(Default)]
struct Literal<'t> {
    text: &'t [u8],
    head: u128,
    mask: u128,
}

impl<'t> Literal<'t> {
    fn new(text: &'t [u8]) -> Self {
        let (mut head, len) = ([0; 16], text.len().min(16));
        head[..len].copy_from_slice(&text[..len]);
        Self {
            text,
            head: u128::from_le_bytes(head),
            mask: !u128::MAX.unbounded_shl(8 * len as u32),
        }
    }

    #[inline(always)]
    fn pass(&self, cursor: &mut Cursor<'_>) -> Option<()> {
        let is_next = match cursor.rest().first_chunk() {
            Some(&next) if self.text.len() <= 16 => {
                u128::from_le_bytes(next) & self.mask == self.head
            }
            _ => cursor.rest().starts_with(self.text),
        };
        is_next.then(|| cursor.at += self.text.len())
    }
}

/// A value, and the text before it.
struct Step<'t> {
    before: Literal<'t>,
    /// The field that it is, if it is wanted.
    slot: Option<usize>,
    depth: usize,
}

#[derive(Default)]
pub(super) struct Layout<'t> {
    steps: Vec<Step<'t>>,
    end: Literal<'t>,
    /// Where the last step's value ended, while a layout is learnt.
    learnt_to: usize,
    is_usable: bool,
    /// How many records in a row have differed from the layout.
    misses: u32,
    /// How many records to read before a layout is learnt again.
    pause: u32,
}

impl<'t> Layout<'t> {
    /// Reads the record at the cursor, as [`Paths::read`] does.
    #[inline(always)]
    pub(super) fn read(
        &mut self,
        paths: &Paths<'_>,
        cursor: &mut Cursor<'t>,
        values: &mut [Value<'t>],
    ) -> Result<(), Error> {
        cursor.peek();
        if self.is_usable
            && let Some(end) = self.follow(paths, cursor.clone(), values)
        {
            (cursor.at, self.misses) = (end, 0);
            return Ok(());
        }
        self.read_afresh(paths, cursor, values)
    }

    /// Returns where the record ends. It fills the very fields that the last record filled.
    #[inline(always)]
    fn follow(
        &self,
        paths: &Paths<'_>,
        mut cursor: Cursor<'t>,
        values: &mut [Value<'t>],
    ) -> Option<usize> {
        for step in &self.steps {
            step.before.pass(&mut cursor)?;
            match step.slot {
                Some(slot) => values[slot] = paths.take(&mut cursor, slot, step.depth).ok()?,
                None => cursor.pass_value(step.depth).ok()?,
            }
        }
        self.end.pass(&mut cursor).map(|()| cursor.at)
    }

    #[inline(never)]
    fn read_afresh(
        &mut self,
        paths: &Paths<'_>,
        cursor: &mut Cursor<'t>,
        values: &mut [Value<'t>],
    ) -> Result<(), Error> {
        if self.pause > 0 {
            self.pause -= 1;
            return paths.read(cursor, values);
        }
        self.misses = (self.misses + 1).min(LONGEST_PAUSE);
        if self.misses > 2 && self.is_usable {
            (self.pause, self.is_usable) = (self.misses, false);
            return paths.read(cursor, values);
        }
        self.steps.clear();
        (self.learnt_to, self.is_usable) = (cursor.at, true);
        let read = paths.read_noting(cursor, values, Some(self));
        self.is_usable &= read.is_ok();
        if self.is_usable {
            self.end = Literal::new(&cursor.text.as_bytes()[self.learnt_to..cursor.at]);
        } else {
            self.pause = self.misses - 1;
        }
        read
    }

    /// Notes the value from `start` to the cursor.
    pub(super) fn note(
        &mut self,
        cursor: &Cursor<'t>,
        start: usize,
        slot: Option<usize>,
        depth: usize,
    ) {
        self.is_usable &= self.steps.len() < MOST_STEPS;
        if self.is_usable {
            let before = Literal::new(&cursor.text.as_bytes()[self.learnt_to..start]);
            self.steps.push(Step { before, slot, depth });
            self.learnt_to = cursor.at;
        }
    }

    /// Notes that the keys alone do not decide how this record is read.
    pub(super) fn give_up(&mut self) {
        self.is_usable = false;
    }
}

//! The skeleton of a JSON record: the text between its values.

use super::cursor::Cursor;

/// A record with more values than this gets no skeleton, which bounds the memory.
const MAX_STEPS: usize = 256;

/// Text that must come next, with its first bytes ready for a single comparison.
#[derive(Default)]
pub(super) struct Literal<'t> {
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
    pub(super) fn skip(&self, cursor: &mut Cursor<'_>) -> Option<()> {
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
pub(super) struct Step<'t> {
    pub(super) before: Literal<'t>,
    /// The index of the field, if the value is wanted.
    pub(super) slot: Option<usize>,
    pub(super) depth: usize,
}

#[derive(Default)]
pub(super) struct Skeleton<'t> {
    pub(super) steps: Vec<Step<'t>>,
    /// The text after the last value.
    pub(super) end: Literal<'t>,
    /// Where the last step's value ended, while the skeleton is being learnt.
    learnt_to: usize,
    pub(super) is_usable: bool,
}

impl<'t> Skeleton<'t> {
    /// Starts to learn the record at the cursor.
    pub(super) fn begin(&mut self, cursor: &Cursor<'t>) {
        self.steps.clear();
        self.learnt_to = cursor.at;
        self.is_usable = true;
    }

    /// Notes that the record ends at the cursor.
    pub(super) fn finish(&mut self, cursor: &Cursor<'t>) {
        self.end = Literal::new(&cursor.text.as_bytes()[self.learnt_to..cursor.at]);
    }

    /// Notes the value from `start` to the cursor.
    pub(super) fn note(
        &mut self,
        cursor: &Cursor<'t>,
        start: usize,
        slot: Option<usize>,
        depth: usize,
    ) {
        self.is_usable &= self.steps.len() < MAX_STEPS;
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

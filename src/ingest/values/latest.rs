//! Remembers what the latest text came to, since neighbouring records often repeat a value.

use std::cell::RefCell;

/// A longer text seldom repeats, and is not worth a copy.
const MAX_BYTES: usize = 64;

pub(crate) struct Latest<T>(RefCell<(String, Option<T>)>);

impl<T: Copy> Latest<T> {
    pub(crate) fn new() -> Self {
        Self(RefCell::new((String::new(), None)))
    }

    /// The result of `work` for this text. An error is not remembered.
    #[inline(always)]
    pub(crate) fn get_or<E>(
        &self,
        text: &str,
        work: impl FnOnce() -> Result<T, E>,
    ) -> Result<T, E> {
        let (known, result) = &mut *self.0.borrow_mut();
        if let Some(result) =
            result.filter(|_| known.len() == text.len() && (text.is_empty() || known == text))
        {
            return Ok(result);
        }
        let fresh = work()?;
        if text.len() <= MAX_BYTES {
            text.clone_into(known);
            *result = Some(fresh);
        }
        Ok(fresh)
    }
}

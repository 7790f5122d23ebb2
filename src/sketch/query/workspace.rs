//! The memory that a read may use. The library sets no limit; the server does.

use std::sync::Arc;

use super::pane_sums::PaneSums;
use crate::sketch::error::Error;

pub(crate) struct Workspace<'a> {
    /// Called with the size of each further allocation, before it is made. If it returns false, the
    /// read fails.
    pub try_reserve: Option<&'a mut dyn FnMut(usize) -> bool>,
    /// A sum of panes that might take more memory than this is made in several passes.
    pub max_sum_bytes: usize,
    /// Sums from earlier reads of this sketch, newest first. The read may add one.
    pub cache: Option<&'a mut Vec<Arc<PaneSums>>>,
}

impl Workspace<'_> {
    pub fn unlimited() -> Self {
        Self { try_reserve: None, max_sum_bytes: usize::MAX, cache: None }
    }

    pub fn reserve(&mut self, bytes: usize) -> Result<(), Error> {
        match self.try_reserve.as_mut().is_none_or(|try_reserve| try_reserve(bytes)) {
            true => Ok(()),
            false => Err(Error::query("there is no memory for this read")),
        }
    }
}

//! A buffer that reserves memory before it grows.

use std::sync::Arc;

use bytes::Bytes;

use super::budget::{Budget, Pool, Reservation};
use crate::error::{Error, Result};

pub(crate) struct CountedBuffer {
    bytes: Vec<u8>,
    memory: Reservation,
}

impl CountedBuffer {
    pub(crate) fn new(budget: &Arc<Budget>) -> Self {
        Self { bytes: Vec::new(), memory: budget.nothing(Pool::Requests) }
    }

    pub(crate) fn len(&self) -> usize {
        self.bytes.len()
    }

    /// `expected` caps the doubling when the final size is known.
    pub(crate) fn push(&mut self, more: &[u8], expected: usize) -> Result<()> {
        let needed = self.bytes.len() + more.len();
        if needed > self.bytes.capacity() {
            let capacity = (2 * needed).max(512).min(expected).max(needed);
            self.memory.resize(capacity)?;
            self.bytes.reserve_exact(capacity - self.bytes.len());
        }
        self.bytes.extend_from_slice(more);
        Ok(())
    }

    pub(crate) fn finish(self) -> Bytes {
        self.memory.attach(self.bytes)
    }

    pub(crate) fn json(budget: &Arc<Budget>, value: &impl serde::Serialize) -> Result<Self> {
        let mut buffer = Self::new(budget);
        serde_json::to_writer(&mut buffer, value).map_err(|error| Error::from_io(error.into()))?;
        Ok(buffer)
    }
}

impl std::io::Write for CountedBuffer {
    fn write(&mut self, more: &[u8]) -> std::io::Result<usize> {
        self.push(more, usize::MAX).map_err(std::io::Error::other)?;
        Ok(more.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

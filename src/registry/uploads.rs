//! Saved sketches that arrive in pieces, each small enough for any proxy.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::error::{Code, Result};
use crate::limits::{Budget, CountedBuffer};

const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Piece {
    /// The sender's own number for the upload.
    pub(crate) upload: u64,
    pub(crate) offset: usize,
    pub(crate) total: usize,
}

struct Upload {
    number: u64,
    buffer: CountedBuffer,
    touched: Instant,
}

/// At most one for each name.
#[derive(Default)]
pub(super) struct Uploads(Mutex<HashMap<String, Upload>>);

impl Uploads {
    /// The whole, once it is there. A repeated piece changes nothing, and a first piece ends any
    /// other upload to the name.
    pub(super) fn add(
        &self,
        budget: &Arc<Budget>,
        name: &str,
        piece: Piece,
        bytes: &[u8],
    ) -> Result<Option<Bytes>> {
        let end = piece.offset.saturating_add(bytes.len());
        if bytes.is_empty() || end > piece.total {
            return Err(
                Code::InvalidParameter.because("a piece must have bytes, and end within total")
            );
        }
        let mut uploads = self.0.lock();
        let is_known = |upload: &Upload| upload.number == piece.upload;
        if piece.offset == 0 && !uploads.get(name).is_some_and(is_known) {
            let buffer = CountedBuffer::new(budget);
            uploads.insert(
                name.into(),
                Upload { number: piece.upload, buffer, touched: Instant::now() },
            );
        }
        let upload =
            uploads.get_mut(name).filter(|it| is_known(it) && piece.offset <= it.buffer.len());
        let upload = upload.ok_or_else(|| {
            Code::UploadLost
                .because("the pieces before this one are not here; start again at offset 0")
        })?;
        upload.touched = Instant::now();
        let new = bytes.get(upload.buffer.len() - piece.offset..).unwrap_or_default();
        if let Err(refusal) = upload.buffer.push(new, piece.total) {
            if !refusal.code.is_passing() {
                uploads.remove(name);
            }
            return Err(refusal);
        }
        Ok((end == piece.total)
            .then(|| uploads.remove(name))
            .flatten()
            .map(|it| it.buffer.finish()))
    }

    pub(super) fn forget_idle(&self) {
        self.0.lock().retain(|_, upload| upload.touched.elapsed() < IDLE_TIMEOUT);
    }
}

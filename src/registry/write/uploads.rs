//! Saved sketches that arrive in pieces, each small enough for any proxy.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;

use crate::error::{Code, Result};
use crate::limits::{Budget, ReservedBuffer};
use crate::registry::messages::UploadPiece;

/// An upload that gets no piece for this long is discarded, which frees its memory.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

struct Upload {
    number: u64,
    buffer: ReservedBuffer,
    last_used: Instant,
}

/// The uploads in progress, at most one for each name.
#[derive(Default)]
pub(crate) struct Uploads(Mutex<HashMap<String, Upload>>);

impl Uploads {
    /// Returns the whole upload once its last piece has come. A repeated piece changes nothing,
    /// and a first piece ends any other upload to the name.
    pub(super) fn add(
        &self,
        budget: &Arc<Budget>,
        name: &str,
        piece: UploadPiece,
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
            let buffer = ReservedBuffer::new(budget);
            let upload = Upload { number: piece.upload, buffer, last_used: Instant::now() };
            uploads.insert(name.into(), upload);
        }
        let upload =
            uploads.get_mut(name).filter(|it| is_known(it) && piece.offset <= it.buffer.len());
        let upload = upload.ok_or_else(|| {
            Code::UploadLost
                .because("the pieces before this one are not here; start again at offset 0")
        })?;
        upload.last_used = Instant::now();
        let new = bytes.get(upload.buffer.len() - piece.offset..).unwrap_or_default();
        if let Err(error) = upload.buffer.push(new, piece.total) {
            if !error.code.is_transient() {
                uploads.remove(name);
            }
            return Err(error);
        }
        let finished = if end == piece.total { uploads.remove(name) } else { None };
        Ok(finished.map(|upload| upload.buffer.finish()))
    }

    pub(crate) fn forget_idle(&self) {
        self.0.lock().retain(|_, upload| upload.last_used.elapsed() < IDLE_TIMEOUT);
    }
}

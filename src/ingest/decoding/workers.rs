//! Decodes chunks of whole lines on several threads, and gives back their batches in order.

use std::sync::mpsc::{self, Receiver, Sender};
use std::{io, thread};

use super::decoder::{DecodeStep, Decoder};
use crate::ingest::options::RecordOptions;

/// One thread reads the file, and it cannot keep more than these busy.
const MAX_THREADS: usize = 8;
/// With this many chunks in hand, a thread seldom has to be woken.
const CHUNKS_PER_THREAD: usize = 4;

struct Worker {
    chunks: Sender<(Decoder, String)>,
    steps: Receiver<(DecodeStep, String)>,
}

/// The threads take chunks in turn, and end when this is dropped.
#[derive(Default)]
pub(super) struct Workers {
    workers: Vec<Worker>,
    sent: usize,
    received: usize,
    /// The buffer of a chunk that is done, which saves the system from clearing a new one.
    pub(super) spare_text: String,
}

impl Workers {
    pub(super) fn start(threads: usize, options: &RecordOptions) -> io::Result<Self> {
        let start_one = |_| {
            let (chunks, received) = mpsc::channel::<(Decoder, String)>();
            let (sender, steps) = mpsc::channel();
            let options = options.clone();
            thread::Builder::new().spawn(move || {
                for (mut decoder, text) in received {
                    let _ = sender.send((decoder.decode(&text, false, &options), text));
                }
            })?;
            Ok(Worker { chunks, steps })
        };
        let workers = (0..threads.min(MAX_THREADS)).map(start_one).collect::<io::Result<_>>()?;
        Ok(Self { workers, ..Self::default() })
    }

    pub(super) fn has_room(&self) -> bool {
        self.sent - self.received < CHUNKS_PER_THREAD * self.workers.len()
    }

    pub(super) fn send(&mut self, decoder: Decoder, text: String) {
        let _ = self.workers[self.sent % self.workers.len()].chunks.send((decoder, text));
        self.sent += 1;
    }

    /// Waits for the oldest chunk, if there is one. It fails if that chunk's thread has.
    pub(super) fn receive(&mut self) -> Option<io::Result<DecodeStep>> {
        if self.received == self.sent {
            return None;
        }
        let received = self.workers[self.received % self.workers.len()].steps.recv();
        self.received += 1;
        Some(received.map_err(io::Error::other).map(|(step, text)| {
            self.spare_text = text;
            step
        }))
    }
}

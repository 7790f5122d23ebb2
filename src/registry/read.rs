//! Reads of one sketch, and scans over many.

use std::ops::Bound;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::contents::not_found;
use super::description::Description;
use super::request::Written;
use super::slot::Slot;
use super::slots::Registry;
use crate::error::{Code, Error, Result};
use crate::limits::{Budget, Pool, Reservation, blocking};
use crate::sketch::{Answer, Digest, Question, Range, Trending};

/// The memory that a row of an answer takes, as a value and as JSON, without its item's text.
pub(crate) const ROW_BYTES: usize = 256;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum Read {
    Describe,
    Answer(Question, Range),
    Digest(Question, Range),
    Trending(usize, Range),
    Export,
    /// The export with the idempotency keys.
    Backup,
}

/// A read of every sketch under some prefixes, which are sorted and disjoint.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum Scan {
    List { prefixes: Vec<String>, after: String, limit: usize },
    Digest { prefixes: Vec<String>, question: Question, range: Range },
}

/// Declares the replies, and how a caller takes out the one that it asked for.
macro_rules! replies {
    ($($(#[$attribute:meta])* $variant:ident($type:ty),)*) => {
        #[derive(Debug, Serialize, Deserialize)]
        pub(crate) enum Reply {
            $($(#[$attribute])* $variant($type),)*
        }

        $(impl TryFrom<Reply> for $type {
            type Error = Error;

            fn try_from(reply: Reply) -> Result<Self> {
                match reply {
                    Reply::$variant(value) => Ok(value),
                    _ => Err(Code::Internal.because("a node sent the wrong kind of reply")),
                }
            }
        })*
    };
}

replies! {
    Description(Box<Description>),
    Page(Vec<Description>),
    Answer(Answer),
    Digest(Box<Digest>),
    Trending(Trending),
    Written(Written),
    // Between nodes these travel beside the JSON.
    #[serde(skip)]
    Bytes(Bytes),
}

impl Reply {
    /// Roughly the bytes that encoding it touches.
    pub(crate) fn cost(&self) -> usize {
        match self {
            Self::Description(_) | Self::Written(_) => 0,
            Self::Page(page) => page.len() * Description::BYTES,
            Self::Answer(answer) => answer.items.len() * ROW_BYTES,
            Self::Trending(trending) => trending.items.len() * ROW_BYTES,
            Self::Digest(digest) => digest.memory_bytes(),
            Self::Bytes(bytes) => bytes.len(),
        }
    }
}

/// How many slots a scan takes from the index at a time.
const SCAN_STEP: usize = 256;

impl Registry {
    pub(crate) async fn read(&self, name: &str, read: &Read) -> Result<Reply> {
        let slot = self.slots.get(name).map(|slot| slot.clone()).ok_or_else(|| not_found(name))?;
        self.read_slot(&slot, read).await
    }

    async fn read_slot(&self, slot: &Slot, read: &Read) -> Result<Reply> {
        let state = slot.state.read().await;
        let now_ms = self.now_ms();
        let sketch = state.contents.visible(now_ms).ok_or_else(|| not_found(&slot.name))?;
        let mut passes = 1;
        let cost = match read {
            Read::Describe => sketch.stats_cost(),
            Read::Answer(Question::Query { items }, _)
            | Read::Digest(Question::Query { items }, _) => {
                // Each item is looked up in every pane.
                passes = sketch.part_count();
                items.iter().map(|item| item.len() + ROW_BYTES).sum()
            }
            Read::Export | Read::Backup => 2 * state.contents.memory_bytes(),
            _ => sketch.memory_bytes(),
        };
        let workspace = self.budget.workspace(cost)?;
        blocking::run(cost.saturating_mul(passes), || {
            Ok(match read {
                Read::Describe => {
                    Reply::Description(Description::of(&slot.name, sketch, now_ms).into())
                }
                Read::Answer(question, range) => {
                    Reply::Answer(sketch.answer(question, *range, now_ms)?)
                }
                Read::Digest(question, range) => {
                    Reply::Digest(Box::new(sketch.digest(question, *range, now_ms)?))
                }
                Read::Trending(k, range) => Reply::Trending(sketch.trending(*k, *range, now_ms)?),
                Read::Export => Reply::Bytes(workspace.attach(sketch.export())),
                Read::Backup => {
                    Reply::Bytes(workspace.attach(state.contents.encode(&slot.name, 0)))
                }
            })
        })
        .await
    }

    pub(crate) async fn scan(&self, scan: &Scan) -> Result<Reply> {
        match scan {
            Scan::List { prefixes, after, limit } => {
                let mut page = Vec::new();
                let mut slots = self.under(prefixes, after);
                while page.len() < *limit
                    && let Some(slot) = slots.next()
                {
                    if let Some(reply) = self.read_if_present(&slot, &Read::Describe).await? {
                        page.push(*Box::<Description>::try_from(reply)?);
                    }
                }
                Ok(Reply::Page(page))
            }
            Scan::Digest { prefixes, question, range } => {
                let read = Read::Digest(question.clone(), *range);
                let mut sum = Sum::new(&self.budget);
                for slot in self.under(prefixes, "") {
                    if let Some(reply) = self.read_if_present(&slot, &read).await? {
                        sum.add(reply.try_into()?).await?;
                    }
                }
                Ok(Reply::Digest(sum.digest))
            }
        }
    }

    async fn read_if_present(&self, slot: &Slot, read: &Read) -> Result<Option<Reply>> {
        match self.read_slot(slot, read).await {
            Ok(reply) => Ok(Some(reply)),
            Err(error) if error.code == Code::SketchNotFound => Ok(None),
            Err(error) => Err(error.about(&slot.name)),
        }
    }

    /// The slots under `prefixes` whose names sort after `after`, in order. The
    /// index is locked only while a step is copied.
    pub(super) fn under<'a>(
        &'a self,
        prefixes: &'a [String],
        after: &'a str,
    ) -> impl Iterator<Item = Arc<Slot>> + 'a {
        prefixes.iter().flat_map(move |prefix| {
            let step = move |from: Bound<&str>| {
                let index = self.index.read();
                let slots = index.range::<str, _>((from, Bound::Unbounded)).map(|(_, slot)| slot);
                let slots = slots.take_while(|slot| slot.name.starts_with(prefix));
                slots.take(SCAN_STEP).cloned().collect::<Vec<_>>()
            };
            let start = if after < prefix.as_str() {
                Bound::Included(&**prefix)
            } else {
                Bound::Excluded(after)
            };
            let steps = std::iter::successors(Some(step(start)), move |slots| {
                slots.get(SCAN_STEP - 1).map(|last| step(Bound::Excluded(&last.name)))
            });
            steps.flatten()
        })
    }
}

/// Adds digests up within the memory limit.
pub(crate) struct Sum {
    pub(crate) digest: Box<Digest>,
    memory: Reservation,
}

impl Sum {
    pub(crate) fn new(budget: &Arc<Budget>) -> Self {
        Self { digest: Box::default(), memory: budget.nothing(Pool::Requests) }
    }

    pub(crate) async fn add(&mut self, digest: Box<Digest>) -> Result<()> {
        let cost = digest.memory_bytes();
        self.memory.resize(2 * (self.digest.memory_bytes() + cost))?;
        Ok(blocking::run(cost, || self.digest.add(*digest)).await?)
    }
}

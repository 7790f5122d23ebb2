//! A read as it is asked for, and its reply.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::description::Description;
use super::request::Written;
use crate::error::{Code, Error, Result};
use crate::sketch::{Answer, Digest, Question, Range, Steps, Trending, row_bytes};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum Read {
    Describe,
    Answer(Question, Range),
    Digest(Question, Range),
    Trending(usize, Range),
    Falling(usize, Range),
    /// A digest for each step.
    Digests(Question, Steps),
    Export,
    /// The export with the keys and producers.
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
    Digests(Vec<Digest>),
    Trending(Trending),
    Written(Written),
    // Between nodes, bytes are sent beside the JSON and not inside it.
    #[serde(skip)]
    Bytes(Bytes),
}

impl Reply {
    /// Roughly the memory that it takes.
    pub(crate) fn memory_bytes(&self) -> usize {
        match self {
            Self::Description(_) | Self::Written(_) => 0,
            Self::Page(page) => page.len() * Description::BYTES,
            Self::Answer(answer) => answer.items.iter().map(|row| row_bytes(row.item.len())).sum(),
            Self::Trending(trending) => {
                trending.items.iter().map(|row| row_bytes(row.item.len())).sum()
            }
            Self::Digest(digest) => digest.memory_bytes(),
            Self::Digests(digests) => {
                digests.iter().map(|it| size_of::<Digest>() + it.memory_bytes()).sum()
            }
            // The bytes carry a reservation of their own.
            Self::Bytes(_) => 0,
        }
    }
}

//! Calls and answers between nodes: JSON, with bulk bytes attached. Nodes of
//! different releases talk during an upgrade, so these shapes only ever grow.

use std::sync::Arc;

use bytes::Bytes;
use prost::Message;
use serde::{Deserialize, Serialize};

use crate::error::{Code, Error, Result};
use crate::ingest::{self, Direction, Format, Options};
use crate::limits::{Budget, Counted, CountedBuffer, Pool};
use crate::proto::storage::Envelope;
use crate::registry::{Identity, Key, Piece, Read, Reply, Request, Scan, Sequence, Write};
use crate::sketch::{Patch, Spec};

/// What one partition is asked to do.
pub(super) enum Task<'a> {
    Write(&'a str, Request),
    Read(&'a str, &'a Read),
    Scan(&'a Scan),
}

#[derive(Serialize, Deserialize)]
pub(super) struct Call {
    pub(super) partition: u32,
    name: String,
    key: Option<Key>,
    action: Action,
}

/// `Write` without its bulk, and the reads.
#[derive(Serialize, Deserialize)]
enum Action {
    Events {
        skipped: u32,
        #[serde(default)]
        skip_invalid: bool,
        create: Option<Spec>,
    },
    Create(Spec),
    Patch(Patch),
    Reset,
    Drop,
    Merge(Vec<Option<String>>),
    Restore {
        replace: bool,
    },
    RestorePiece {
        piece: Piece,
        replace: bool,
    },
    Recall,
    Maintain,
    /// It wraps the action, so that an owner that does not know sequences refuses the call.
    Sequenced(Sequence, Box<Action>),
    Read(Read),
    Scan(Scan),
}

#[derive(Serialize, Deserialize)]
pub(super) enum Response {
    /// Nothing was done, so the call may go elsewhere.
    NotOwner,
    Refused(Error),
    Done(Reply),
    /// The reply is the attachment.
    Attached,
}

impl Task<'_> {
    pub(super) fn cost(&self) -> usize {
        match self {
            Self::Write(_, Request { write: Write::Merge(_) | Write::Restore { .. }, .. }) => {
                usize::MAX
            }
            Self::Write(_, request) => request.memory.amount(),
            Self::Read(..) | Self::Scan(_) => 0,
        }
    }

    pub(super) fn encode(&self, partition: u32, budget: &Arc<Budget>) -> Bytes {
        let mut attachments = Vec::new();
        let (name, key, action) = match self {
            Self::Read(name, read) => (*name, None, Action::Read(Read::clone(read))),
            Self::Scan(scan) => ("", None, Action::Scan(Scan::clone(scan))),
            Self::Write(name, request) => {
                let action = detach(&request.write, &mut attachments);
                let Identity { key, sequence } = request.identity;
                match sequence {
                    Some(sequence) => (*name, key, Action::Sequenced(sequence, action.into())),
                    None => (*name, key, action),
                }
            }
        };
        seal(&Call { partition, name: name.into(), key, action }, attachments, budget)
    }
}

fn detach(write: &Write, attachments: &mut Vec<Bytes>) -> Action {
    match write {
        Write::Events { batch, skipped, skip_invalid, create } => {
            attachments.push(ingest::encode(batch, 0..batch.len()).into());
            Action::Events {
                skipped: *skipped,
                skip_invalid: *skip_invalid,
                create: create.as_deref().cloned(),
            }
        }
        Write::Merge(parts) => {
            attachments.extend(parts.iter().map(|(_, export)| export.clone()));
            Action::Merge(parts.iter().map(|(source, _)| source.clone()).collect())
        }
        Write::Restore { saved, replace } => {
            attachments.push(saved.clone());
            Action::Restore { replace: *replace }
        }
        Write::RestorePiece { piece, bytes, replace } => {
            attachments.push(bytes.clone());
            Action::RestorePiece { piece: *piece, replace: *replace }
        }
        Write::Create(spec) => Action::Create(Spec::clone(spec)),
        Write::Patch(patch) => Action::Patch(Patch::clone(patch)),
        Write::Reset => Action::Reset,
        Write::Drop => Action::Drop,
        Write::Recall => Action::Recall,
        Write::Maintain => Action::Maintain,
    }
}

impl Call {
    pub(super) fn task(&self, attachments: Vec<Bytes>, budget: &Arc<Budget>) -> Result<Task<'_>> {
        let mut memory = budget.nothing(Pool::Requests);
        let first = attachments.first().cloned().unwrap_or_default();
        let (sequence, action) = match &self.action {
            Action::Sequenced(sequence, action) => (Some(*sequence), &**action),
            action => (None, action),
        };
        let write = match action {
            Action::Sequenced(..) => return Err(Code::Internal.because("a call has two sequences")),
            &Action::RestorePiece { piece, replace } => {
                Write::RestorePiece { piece, bytes: first, replace }
            }
            Action::Read(read) => return Ok(Task::Read(&self.name, read)),
            Action::Scan(scan) => return Ok(Task::Scan(scan)),
            Action::Events { skipped, skip_invalid, create } => {
                let options = Options::new(Direction::Both, Some(Format::Protobuf));
                memory.resize(ingest::memory_bound(&first, &options))?;
                let batch = ingest::decode(&first, &options)?.batch;
                memory.resize(Request::batch_bytes(&batch))?;
                Write::Events {
                    batch,
                    skipped: *skipped,
                    skip_invalid: *skip_invalid,
                    create: create.clone().map(Arc::new),
                }
            }
            Action::Merge(sources) => {
                Write::Merge(sources.iter().cloned().zip(attachments).collect())
            }
            Action::Restore { replace } => Write::Restore { saved: first, replace: *replace },
            Action::Create(spec) => Write::Create(Box::new(spec.clone())),
            Action::Patch(patch) => Write::Patch(Box::new(patch.clone())),
            Action::Reset => Write::Reset,
            Action::Drop => Write::Drop,
            Action::Recall => Write::Recall,
            Action::Maintain => Write::Maintain,
        };
        Ok(Task::Write(
            &self.name,
            Request { write, identity: Identity { key: self.key, sequence }, memory },
        ))
    }
}

impl Response {
    /// `None` stands for `NotOwner`.
    pub(super) fn encode(outcome: Result<Option<Counted<Reply>>>, budget: &Arc<Budget>) -> Bytes {
        let with_room = |mut reply: Counted<Reply>| {
            match &reply.value {
                Reply::Written(_) => {}
                Reply::Bytes(bytes) => {
                    reply.memory.grow(bytes.len()).map_err(|it| budget.blame(it, bytes.len()))?
                }
                rows => reply.memory.grow(2 * CountedBuffer::json_len(rows))?,
            }
            Ok(reply)
        };
        let (response, attachments, _memory) = match outcome
            .and_then(|it| it.map(with_room).transpose())
        {
            Ok(None) => (Self::NotOwner, Vec::new(), None),
            Ok(Some(Counted { value: Reply::Bytes(bytes), memory })) => {
                (Self::Attached, vec![bytes], Some(memory))
            }
            Ok(Some(Counted { value, memory })) => (Self::Done(value), Vec::new(), Some(memory)),
            Err(error) => (Self::Refused(error), Vec::new(), None),
        };
        seal(&response, attachments, budget)
    }

    /// The answer to a write is never refused for its memory.
    pub(super) fn decode(
        bytes: Bytes,
        budget: &Arc<Budget>,
        is_write: bool,
    ) -> Result<Option<Counted<Reply>>> {
        let (held, envelope) = (bytes.len(), Envelope::decode(bytes).map_err(misunderstood)?);
        let rows_bytes = if is_write { 0 } else { 3 * envelope.json.len() };
        let mut memory =
            budget.reserve(Pool::Requests, rows_bytes).map_err(|it| budget.blame(it, held))?;
        let value = match serde_json::from_slice(&envelope.json).map_err(misunderstood)? {
            Self::NotOwner => return Ok(None),
            Self::Refused(error) => return Err(error),
            Self::Done(reply) => reply,
            Self::Attached => {
                Reply::Bytes(envelope.attachments.first().cloned().unwrap_or_default())
            }
        };
        memory.force(value.memory_bytes());
        Ok(Some(Counted { value, memory }))
    }
}

/// The envelope is counted but never refused, as it may report a write that happened.
fn seal(value: &impl Serialize, attachments: Vec<Bytes>, budget: &Arc<Budget>) -> Bytes {
    let json = serde_json::to_vec(value).unwrap_or_default().into();
    budget.nothing(Pool::Requests).attach(Envelope { json, attachments }.encode_to_vec())
}

pub(super) fn open(bytes: Bytes) -> Result<(Call, Vec<Bytes>)> {
    let Envelope { json, attachments } = Envelope::decode(bytes).map_err(misunderstood)?;
    Ok((serde_json::from_slice(&json).map_err(misunderstood)?, attachments))
}

fn misunderstood(cause: impl std::fmt::Display) -> Error {
    Code::Unavailable
        .because(format!("nodes do not understand each other ({cause}); finish the upgrade"))
}

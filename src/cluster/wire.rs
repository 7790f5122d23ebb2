//! Calls and answers between nodes: JSON, with bulk bytes attached. Nodes of
//! different releases talk during an upgrade, so these shapes only ever grow.

use std::sync::Arc;

use bytes::Bytes;
use prost::Message;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::error::{Code, Error, Result};
use crate::ingest::{self, Direction, Format, Options};
use crate::limits::{Budget, Pool};
use crate::proto::storage::Envelope;
use crate::registry::{Key, Read, Reply, Request, Scan, Write};
use crate::sketch::Spec;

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
    Events { skipped: u32, create: Option<Spec> },
    Create(Spec),
    Reset,
    Drop,
    Merge(Vec<Option<String>>),
    Restore { replace: bool },
    Recall,
    Maintain,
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
                (*name, request.key, detach(&request.write, &mut attachments))
            }
        };
        seal(&Call { partition, name: name.into(), key, action }, attachments, budget)
    }
}

fn detach(write: &Write, attachments: &mut Vec<Bytes>) -> Action {
    match write {
        Write::Events { batch, skipped, create } => {
            attachments.push(ingest::encode(batch, 0..batch.len()).into());
            Action::Events { skipped: *skipped, create: create.as_deref().cloned() }
        }
        Write::Merge(parts) => {
            attachments.extend(parts.iter().map(|(_, export)| export.clone()));
            Action::Merge(parts.iter().map(|(source, _)| source.clone()).collect())
        }
        Write::Restore { saved, replace } => {
            attachments.push(saved.clone());
            Action::Restore { replace: *replace }
        }
        Write::Create(spec) => Action::Create(Spec::clone(spec)),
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
        let write = match &self.action {
            Action::Read(read) => return Ok(Task::Read(&self.name, read)),
            Action::Scan(scan) => return Ok(Task::Scan(scan)),
            Action::Events { skipped, create } => {
                let options = Options::new(Direction::Both, Some(Format::Protobuf));
                memory.resize(ingest::memory_bound(&first, &options))?;
                let batch = ingest::decode(&first, &options)?.batch;
                memory.resize(Request::batch_bytes(&batch))?;
                Write::Events { batch, skipped: *skipped, create: create.clone().map(Arc::new) }
            }
            Action::Merge(sources) => {
                Write::Merge(sources.iter().cloned().zip(attachments).collect())
            }
            Action::Restore { replace } => Write::Restore { saved: first, replace: *replace },
            Action::Create(spec) => Write::Create(Box::new(spec.clone())),
            Action::Reset => Write::Reset,
            Action::Drop => Write::Drop,
            Action::Recall => Write::Recall,
            Action::Maintain => Write::Maintain,
        };
        Ok(Task::Write(&self.name, Request { write, key: self.key, memory }))
    }
}

impl Response {
    /// `None` stands for `NotOwner`.
    pub(super) fn encode(outcome: Result<Option<Reply>>, budget: &Arc<Budget>) -> Bytes {
        let (response, attachments) = match outcome {
            Ok(None) => (Self::NotOwner, Vec::new()),
            Ok(Some(Reply::Bytes(bytes))) => (Self::Attached, vec![bytes]),
            Ok(Some(reply)) => (Self::Done(reply), Vec::new()),
            Err(error) => (Self::Refused(error), Vec::new()),
        };
        seal(&response, attachments, budget)
    }

    pub(super) fn decode(bytes: Bytes) -> Result<Option<Reply>> {
        match open(bytes)? {
            (Self::NotOwner, _) => Ok(None),
            (Self::Refused(error), _) => Err(error),
            (Self::Done(reply), _) => Ok(Some(reply)),
            (Self::Attached, mut attachments) => {
                Ok(Some(Reply::Bytes(attachments.pop().unwrap_or_default())))
            }
        }
    }
}

/// The envelope is counted but never refused, as it may report a write that happened.
fn seal(value: &impl Serialize, attachments: Vec<Bytes>, budget: &Arc<Budget>) -> Bytes {
    let json = serde_json::to_vec(value).unwrap_or_default().into();
    budget.nothing(Pool::Requests).attach(Envelope { json, attachments }.encode_to_vec())
}

pub(super) fn open<T: DeserializeOwned>(bytes: Bytes) -> Result<(T, Vec<Bytes>)> {
    let unknown = |cause: &dyn std::fmt::Display| {
        Code::Unavailable
            .because(format!("nodes do not understand each other ({cause}); finish the upgrade"))
    };
    let Envelope { json, attachments } =
        Envelope::decode(bytes).map_err(|error| unknown(&error))?;
    Ok((serde_json::from_slice(&json).map_err(|error| unknown(&error))?, attachments))
}

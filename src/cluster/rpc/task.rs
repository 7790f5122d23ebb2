//! What one partition is asked to do.

use std::sync::Arc;

use crate::error::Result;
use crate::limits::{Pool, Reserved};
use crate::registry::{Read, Registry, Reply, Request, Scan};

pub(super) enum Task<'a> {
    Write(&'a str, Request),
    Read(&'a str, &'a Read),
    Scan(&'a Scan),
}

impl Task<'_> {
    pub(super) async fn run(self, registry: &Arc<Registry>) -> Result<Reserved<Reply>> {
        match self {
            Self::Write(name, request) => {
                let value = Reply::Written(registry.write(name, request).await?);
                Ok(Reserved { value, memory: registry.budget().empty_reservation(Pool::Requests) })
            }
            Self::Read(name, read) => registry.read(name, read).await,
            Self::Scan(scan) => registry.scan(scan).await,
        }
    }
}

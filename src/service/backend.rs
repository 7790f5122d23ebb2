//! Where the sketches live: in this process, or in a cluster. The operations are the same on both.

use std::sync::Arc;

use crate::cluster::{Cluster, ClusterStatus};
use crate::error::{Error, Result};
use crate::limits::Reserved;
use crate::registry::{Read, Registry, Reply, Request, Scan, Written};
use crate::sketch::StoredFormat;
use crate::storage::Storage;

pub(crate) enum Backend {
    Local { registry: Arc<Registry>, storage: Option<Storage> },
    Cluster(Arc<Cluster>),
}

// The cluster's futures are large, so they are boxed to keep a single node's futures small.
impl Backend {
    pub(super) async fn write(&self, name: &str, request: Request) -> Result<Written> {
        match self {
            Self::Local { registry, .. } => registry.write(name, request).await,
            Self::Cluster(cluster) => Box::pin(cluster.write(name, request)).await,
        }
    }

    pub(super) async fn read<T: TryFrom<Reply, Error = Error>>(
        &self,
        name: &str,
        read: &Read,
    ) -> Result<Reserved<T>> {
        let reply = match self {
            Self::Local { registry, .. } => registry.read(name, read).await?,
            Self::Cluster(cluster) => Box::pin(cluster.read(name, read)).await?,
        };
        reply.try_map(T::try_from)
    }

    pub(super) async fn scan<T: TryFrom<Reply, Error = Error>>(
        &self,
        scan: &Scan,
    ) -> Result<Reserved<T>> {
        match self {
            Self::Local { registry, .. } => registry.scan(scan).await?.try_map(T::try_from),
            Self::Cluster(cluster) => Box::pin(cluster.scan(scan)).await?.try_map(T::try_from),
        }
    }

    /// The registries that this process serves now.
    pub(super) fn registries(&self) -> Vec<Arc<Registry>> {
        match self {
            Self::Local { registry, .. } => vec![registry.clone()],
            Self::Cluster(cluster) => cluster.registries(),
        }
    }

    /// Whether a sketch of this name would live on this node. Only one node at a time says yes.
    pub(super) fn owns(&self, name: &str) -> bool {
        match self {
            Self::Local { .. } => true,
            Self::Cluster(cluster) => cluster.owns(name),
        }
    }

    /// The newest format that a command may have.
    pub(super) fn format(&self) -> StoredFormat {
        match self {
            Self::Local { .. } => StoredFormat::NEWEST,
            Self::Cluster(cluster) => cluster.format(),
        }
    }

    pub(super) fn cluster_status(&self) -> ClusterStatus {
        match self {
            Self::Local { .. } => ClusterStatus::default(),
            Self::Cluster(cluster) => cluster.status(),
        }
    }

    pub(super) fn has_log(&self) -> bool {
        !matches!(self, Self::Local { storage: None, .. })
    }

    pub(super) fn health(&self) -> Result<()> {
        match self {
            Self::Local { storage, .. } => storage.as_ref().map_or(Ok(()), Storage::health),
            Self::Cluster(cluster) => cluster.health(),
        }
    }

    pub(super) async fn close(&self) -> Result<()> {
        match self {
            Self::Local { storage, .. } => {
                tokio::task::block_in_place(|| storage.as_ref().map_or(Ok(()), Storage::close))
            }
            Self::Cluster(cluster) => {
                cluster.leave().await;
                Ok(())
            }
        }
    }
}

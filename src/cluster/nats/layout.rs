//! What all nodes must agree on: the number of partitions, and the format of the streams.

use async_nats::jetstream::kv;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::error::{JoinError, transient};
use crate::cluster::capacity::sizing;
use crate::sketch::StoredFormat;

const DEFAULT_PARTITIONS: u32 = 16;
const KEY: &str = "layout";

/// The value of the key. Every release reads it before anything else.
#[derive(Serialize, Deserialize)]
struct StoredLayout {
    format: u32,
    partitions: u32,
}

pub(crate) struct ClusterLayout {
    /// The first node to start chooses this, and it never changes.
    pub(crate) partitions: u32,
    format: Mutex<StoredFormat>,
}

impl ClusterLayout {
    /// Reads the layout, or stores one if this is the cluster's first node.
    pub(super) async fn read_or_create(
        bucket: &kv::Store,
        partitions: Option<u32>,
        max_streams: Option<i64>,
    ) -> Result<Self, JoinError> {
        let Some(stored) = bucket.get(KEY).await.map_err(transient)? else {
            let partitions = partitions.unwrap_or(DEFAULT_PARTITIONS);
            // Check before the number is stored, because it cannot be changed afterwards.
            if let Some(max) =
                max_streams.filter(|&max| !sizing::allows_partitions(max, partitions))
            {
                return Err(JoinError::Permanent(format!(
                    "the account allows {max} streams, and topkd needs one for each partition and two more; \
                     raise max_streams, or lower --nats-partitions from {partitions}"
                )));
            }
            // If another node stores a layout first, the next attempt reads its layout.
            store_newest(bucket, partitions, 0).await.map_err(transient)?;
            return Ok(Self { partitions, format: Mutex::new(StoredFormat::NEWEST) });
        };
        let stored: StoredLayout = serde_json::from_slice(&stored).map_err(|error| {
            JoinError::Permanent(format!(
                "the key \"{KEY}\" is not topkd's ({error}); choose another --nats-name"
            ))
        })?;
        let format = StoredFormat::try_from(stored.format).map_err(|newer| {
            JoinError::Permanent(format!(
                "the cluster cannot be joined: {newer}; run the newer topkd"
            ))
        })?;
        if stored.partitions == 0 || partitions.is_some_and(|asked| asked != stored.partitions) {
            return Err(JoinError::Permanent(format!(
                "the cluster has {} partitions for good; leave out --nats-partitions, \
                 or restore a backup under a new --nats-name",
                stored.partitions
            )));
        }
        Ok(Self { partitions: stored.partitions, format: Mutex::new(format) })
    }

    /// The newest format that a node may write.
    pub(crate) fn format(&self) -> StoredFormat {
        *self.format.lock()
    }

    /// Notes that the key has been raised to `format`, by this node or another.
    pub(crate) fn note_format(&self, format: StoredFormat) {
        let mut known = self.format.lock();
        if format > *known {
            *known = format;
            tracing::info!(%format, "the cluster's format is raised; older releases can no longer join");
        }
    }

    /// Raises the key to this release's format.
    pub(crate) async fn raise_format(&self, bucket: &kv::Store) -> Result<(), String> {
        let entry = bucket.entry(KEY).await.map_err(|error| error.to_string())?;
        let entry = entry.ok_or("the layout's key is missing")?;
        let stored: StoredLayout =
            serde_json::from_slice(&entry.value).map_err(|error| error.to_string())?;
        if stored.format < StoredFormat::NEWEST.into() {
            store_newest(bucket, self.partitions, entry.revision).await?;
        }
        self.note_format(StoredFormat::NEWEST);
        Ok(())
    }
}

async fn store_newest(bucket: &kv::Store, partitions: u32, revision: u64) -> Result<(), String> {
    let layout = StoredLayout { format: StoredFormat::NEWEST.into(), partitions };
    let value = serde_json::to_vec(&layout).map_err(|error| error.to_string())?;
    bucket.update(KEY, value.into(), revision).await.map(drop).map_err(|error| error.to_string())
}

//! The algorithms under comparison, and how each is sized to fit a given space.

use std::str::FromStr;

use super::workload::Workload;
use crate::sketch::classic::{MisraGries, SpaceSaving2021, UnbiasedSpaceSaving};
use crate::sketch::{Algorithm, Batch, Deletes, Error, ErrorBound, Sketch, Spec};

/// What a size counts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum SizeUnit {
    /// The paper's 32-bit fields. An Integrated entry has three, a SpaceSaving entry two, and a
    /// cell one.
    Counters,
    /// Bytes of heap.
    Bytes,
}

impl SizeUnit {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Counters => "counters",
            Self::Bytes => "target bytes",
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Contender {
    /// An algorithm that the server offers.
    Served(Algorithm),
    MisraGries,
    UnbiasedSpaceSaving,
    SpaceSaving2021,
}

impl FromStr for Contender {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        Self::all().find(|contender| contender.name() == name).ok_or_else(|| {
            format!("use one of {}", Self::all().map(Self::name).collect::<Vec<_>>().join(", "))
        })
    }
}

impl Contender {
    pub(crate) fn all() -> impl Iterator<Item = Self> {
        let classic = [Self::MisraGries, Self::UnbiasedSpaceSaving, Self::SpaceSaving2021];
        Algorithm::ALL.iter().copied().map(Self::Served).chain(classic)
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Served(algorithm) => algorithm.name(),
            Self::MisraGries => "misra-gries",
            Self::UnbiasedSpaceSaving => "unbiased-space-saving",
            Self::SpaceSaving2021 => "space-saving-2021",
        }
    }

    pub(crate) fn can_run(self, workload: &Workload) -> bool {
        let inserts_only = match self {
            Self::Served(algorithm) => algorithm.properties().deletes == Deletes::Rejected,
            Self::MisraGries | Self::UnbiasedSpaceSaving => true,
            Self::SpaceSaving2021 => false,
        };
        workload.deleted == 0 || !inserts_only
    }

    pub(super) fn build(
        self,
        (size, unit): (u64, SizeUnit),
        workload: &Workload,
        seed: u64,
    ) -> Result<Instance, Error> {
        let algorithm = match self {
            Self::Served(algorithm) => algorithm,
            Self::MisraGries | Self::UnbiasedSpaceSaving | Self::SpaceSaving2021 => {
                Algorithm::SpaceSaving
            }
        };
        let spec = match unit {
            SizeUnit::Counters => in_counters(algorithm, size, workload),
            SizeUnit::Bytes => {
                let text: usize = workload.counts.keys().map(String::len).sum();
                let item_bytes = text.div_ceil(workload.distinct().max(1));
                Spec::new(algorithm).with_target_bytes(size, item_bytes as u64)
            }
        };
        let spec = spec.with_seed(seed).resolve()?;
        let capacity = spec.capacity.unwrap_or(1) as usize;
        Ok(match self {
            Self::Served(_) => Instance::Served(Box::new(Sketch::new(&spec)?)),
            Self::MisraGries => Instance::MisraGries(MisraGries::new(capacity)?),
            Self::UnbiasedSpaceSaving => {
                Instance::Unbiased(UnbiasedSpaceSaving::new(capacity, seed)?)
            }
            Self::SpaceSaving2021 => Instance::Of2021(SpaceSaving2021::new(capacity)?),
        })
    }
}

fn in_counters(algorithm: Algorithm, counters: u64, workload: &Workload) -> Spec {
    let mut spec = Spec::new(algorithm);
    let properties = algorithm.properties();
    let capacity = match (properties.bound, properties.deletes) {
        // Half of the space goes to entries of four fields each, and half to cells, of which four
        // fit in a field.
        _ if properties.cells.is_some() => {
            spec.cells = Some(counters.saturating_mul(2));
            counters / 8
        }
        (ErrorBound::Counters(_), Deletes::StopAtZero | Deletes::Matched | Deletes::Signed)
        | (ErrorBound::Total { .. }, _) => counters / 3,
        (ErrorBound::Counters(_), Deletes::Rejected) => counters / 2,
        // The two summaries share the counters in the ratio of inserts to deletes.
        (ErrorBound::Counters(_), Deletes::Separate) => {
            let weight = (workload.inserted + workload.deleted).max(1);
            let entries = (counters / 2) as f64 * workload.deleted as f64 / weight as f64;
            spec.delete_capacity = Some((entries as u64).max(1));
            (counters / 2).saturating_sub(entries as u64)
        }
        // The paper sets delta to 1 / universe. It queries linear sketches about every item, so
        // they need no candidates.
        (ErrorBound::Grid(_), _) => {
            let depth = (workload.distinct().max(1) as f64).ln() as u64 | 1;
            (spec.depth, spec.width) = (Some(depth), Some((counters / depth).max(1)));
            1
        }
    };
    spec.with_capacity(capacity.max(1))
}

pub(super) enum Instance {
    Served(Box<Sketch>),
    MisraGries(MisraGries),
    Unbiased(UnbiasedSpaceSaving),
    Of2021(SpaceSaving2021),
}

impl Instance {
    pub(super) fn apply(&mut self, batch: &Batch) -> Result<(), Error> {
        let mut events = (0..batch.len()).map(|index| {
            let weight = batch.weight(index);
            (String::from_utf8_lossy(batch.item(index)), weight.unsigned_abs(), weight < 0)
        });
        match self {
            Self::Served(sketch) => sketch.apply(batch, 0).map(drop),
            Self::MisraGries(summary) => events.try_for_each(|(i, w, _)| summary.insert(&i, w)),
            Self::Unbiased(summary) => events.try_for_each(|(i, w, _)| summary.insert(&i, w)),
            Self::Of2021(summary) => events.try_for_each(|(item, weight, is_delete)| {
                if !is_delete {
                    return summary.insert(&item, weight);
                }
                summary.delete(&item, weight);
                Ok(())
            }),
        }
    }

    /// The estimate is clamped at zero, as in the paper's queries.
    pub(super) fn estimate(&self, item: &str) -> u64 {
        match self {
            Self::Served(sketch) => sketch.estimate(item).count.max(0).unsigned_abs(),
            Self::MisraGries(summary) => summary.estimate(item),
            Self::Unbiased(summary) => summary.estimate(item),
            Self::Of2021(summary) => summary.estimate(item),
        }
    }

    pub(super) fn max_error(&self) -> Option<u64> {
        match self {
            Self::Served(sketch) => Some(sketch.stats(0).max_error),
            Self::MisraGries(summary) => Some(summary.max_error()),
            Self::Unbiased(_) | Self::Of2021(_) => None,
        }
    }

    pub(super) fn memory_bytes(&self) -> usize {
        match self {
            Self::Served(sketch) => sketch.memory_bytes(),
            Self::MisraGries(summary) => summary.memory_bytes(),
            Self::Unbiased(summary) => summary.memory_bytes(),
            Self::Of2021(summary) => summary.memory_bytes(),
        }
    }
}

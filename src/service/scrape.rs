//! The metrics page. What describes state is read at scrape time, so a series
//! leaves the page with its sketch or its item.

use bytes::Bytes;
use prometheus::{Encoder, TextEncoder};

use super::families::Families;
use super::toplists::ToplistRows;
use super::{Backend, Caller};
use crate::error::{Code, Error, Result};
use crate::limits::{Budget, CountedBuffer, Incident, Pool, Quota, Usage, blocking};
use crate::registry::{Readings, Series, SharedSeries};
use crate::sketch::{Row, Warning};

/// The `sketch` label of events beyond the cap. No name starts with `_`.
const OTHER_SKETCHES: &str = "_other";
/// One sample with its labels, before it is text.
const SAMPLE_BYTES: usize = 400;

type SketchGauge = (&'static str, &'static str, fn(&Series) -> Option<f64>);

const SKETCH_GAUGES: [SketchGauge; 8] = [
    ("topkd_sketch_weight", "The sketch's total: inserts less deletes.", |s| {
        Some(s.stats.total as f64)
    }),
    ("topkd_sketch_max_error", "The widest interval of any item.", |s| {
        Some(s.stats.max_error as f64)
    }),
    ("topkd_sketch_excess_deletes", "Deleted weight that had nothing to delete.", |s| {
        Some(s.stats.excess_deletes as f64)
    }),
    ("topkd_sketch_tracked_items", "Items that the sketch tracks.", |s| {
        Some(s.stats.tracked as f64)
    }),
    ("topkd_sketch_memory_bytes", "The summary's heap, items included.", |s| {
        Some(s.stats.memory_bytes as f64)
    }),
    ("topkd_sketch_observed_alpha", "Inserted weight divided by the total.", |s| {
        s.stats.observed_alpha
    }),
    ("topkd_sketch_guarantee_holds", "1 while the declared error is met.", |s| {
        Some(f64::from(s.stats.guarantee_holds))
    }),
    (
        "topkd_sketch_outgrown",
        "1 if deletes have outgrown the sketch, which should be live.",
        |s| Some(f64::from(s.warnings.has(Warning::Outgrown))),
    ),
];

type RowGauge = (&'static str, &'static str, fn(&Row) -> f64);

const TOP_ITEM_GAUGES: [RowGauge; 3] = [
    ("topkd_top_item_weight", "The count of each top item of a sketch or toplist.", |row| {
        row.count as f64
    }),
    ("topkd_top_item_lower", "The least that a top item's count can be.", |row| row.lower as f64),
    ("topkd_top_item_upper", "The most that a top item's count can be.", |row| row.upper as f64),
];

type QuotaGauge = (&'static str, &'static str, fn(&Quota, Usage) -> Option<f64>);

const QUOTA_GAUGES: [QuotaGauge; 4] = [
    ("topkd_quota_memory_bytes", "Memory of the sketches under a quota.", |_, used| {
        Some(used.bytes as f64)
    }),
    ("topkd_quota_memory_limit_bytes", "The quota's max_memory.", |quota, _| {
        quota.max_memory.map(|it| it.0 as f64)
    }),
    ("topkd_quota_sketches", "Sketches under a quota.", |_, used| Some(used.sketches as f64)),
    ("topkd_quota_sketches_limit", "The quota's max_sketches.", |quota, _| {
        quota.max_sketches.map(|it| it as f64)
    }),
];

impl Families {
    fn sketches(&mut self, series: &[SharedSeries], other_weights: Option<[f64; 3]>) {
        let series: Vec<&Series> = series.iter().map(|it| &it.value).collect();
        let series = &series[..];
        let named = series.iter().map(|series| (&*series.name, series.weights));
        let weights = named.chain(other_weights.map(|weights| (OTHER_SKETCHES, weights)));
        self.family("topkd_events_total", "Weight inserted and deleted by events.");
        for (sketch, [inserted, deleted, _]) in weights.clone() {
            self.sample(&[("sketch", sketch), ("op", "insert")], inserted);
            self.sample(&[("sketch", sketch), ("op", "delete")], deleted);
        }
        self.family("topkd_excess_deletes_total", "Deleted weight that had nothing to delete.");
        for (sketch, [.., excess]) in weights {
            self.sample(&[("sketch", sketch)], excess);
        }
        for (name, help, value) in SKETCH_GAUGES {
            self.family(name, help);
            for series in series {
                value(series).map(|value| self.sample(&[("sketch", &series.name)], value));
            }
        }
    }

    fn top_items(&mut self, series: &[SharedSeries], toplists: &[ToplistRows]) {
        let of_sketches =
            series.iter().map(|it| (("sketch", &*it.value.name), &it.value.top_items));
        let of_toplists = toplists.iter().map(|(name, it)| (("toplist", &**name), &it.value.items));
        let lists = of_sketches.chain(of_toplists);
        for (name, help, value) in TOP_ITEM_GAUGES {
            self.family(name, help);
            for (source, rows) in lists.clone() {
                for row in rows {
                    self.sample(&[source, ("item", &row.item)], value(row));
                }
            }
        }
    }

    fn server(&mut self, service: &super::Service) {
        let budget = &service.budget;
        let used = |pool| budget.used(pool) as f64;
        self.family("topkd_build_info", "The version of topkd.")
            .sample(&[("version", env!("CARGO_PKG_VERSION"))], 1.0);
        self.single(
            "topkd_ready",
            "1 while /readyz passes.",
            f64::from(service.readiness().is_ok()),
        );
        self.family("topkd_memory_bytes", "Memory held, by use.")
            .sample(&[("use", "sketches")], used(Pool::Contents))
            .sample(&[("use", "requests")], used(Pool::Requests));
        self.family(
            "topkd_memory_limit_bytes",
            "The most memory for each use; all is --max-memory.",
        )
        .sample(&[("use", "all")], budget.max_memory() as f64)
        .sample(&[("use", "sketches")], budget.limit(Pool::Contents) as f64)
        .sample(&[("use", "requests")], budget.limit(Pool::Requests) as f64);
        self.single("topkd_sketches", "Sketches held.", used(Pool::Sketches));
        let without = (used(Pool::Sketches) - used(Pool::Series) - used(Pool::TopSeries)).max(0.0);
        self.single(
            "topkd_sketches_without_series",
            "Sketches beyond --max-sketch-series.",
            without,
        );
        self.family("topkd_incidents_total", "Rare events that the log explains, by kind.");
        for &incident in Incident::ALL {
            self.sample(&[("kind", incident.label())], budget.incidents.count(incident) as f64);
        }
    }

    /// The fullest accounts, up to the cap on series.
    fn quotas(&mut self, budget: &Budget, is_visible: impl Fn(&str) -> bool) {
        let accounts = budget.quotas.accounts().into_iter().filter(|it| is_visible(&it.prefix));
        let mut accounts: Vec<_> = accounts.map(|it| (it.fullness(), it)).collect();
        accounts.sort_unstable_by(|a, b| b.0.total_cmp(&a.0));
        accounts.truncate(budget.limit(Pool::Series));
        for (name, help, value) in QUOTA_GAUGES {
            self.family(name, help);
            for (_, account) in &accounts {
                let labels = [("quota", &*account.quota.prefix), ("prefix", &account.prefix)];
                value(&account.quota, account.used()).map(|value| self.sample(&labels, value));
            }
        }
    }

    fn backend(&mut self, backend: &Backend) {
        match backend {
            Backend::Cluster(cluster) => self.cluster(cluster),
            Backend::Local { storage: None, .. } => {}
            Backend::Local { storage: Some(storage), .. } => {
                self.single(
                    "topkd_log_bytes",
                    "Bytes logged since the last snapshot began.",
                    storage.log_bytes() as f64,
                );
                self.single(
                    "topkd_snapshots_total",
                    "Snapshots written.",
                    storage.snapshots() as f64,
                );
            }
        }
    }
}

impl Caller {
    /// The page in Prometheus's text format, with the sketches that the caller may see.
    pub(crate) async fn scrape(&self) -> Result<Bytes> {
        let service = &self.service;
        let mut families = Families(service.metrics.gather());
        families.server(service);
        families.backend(&service.backend);
        families.feeds(&self.feeds());
        let is_visible = |name: &str| self.grant.covers(name);
        families.quotas(&service.budget, is_visible);
        let (mut readings, mut series) = (Vec::new(), Vec::new());
        for registry in service.backend.registries() {
            readings.push(registry.start_readings(is_visible).await);
        }
        let deadline = Readings::deadline();
        for readings in readings {
            series.extend(readings.finish(deadline).await);
        }
        let bytes_of = |it: &SharedSeries| {
            4 * it.memory.amount()
                + (3 * it.value.top_items.len() + 12) * (SAMPLE_BYTES + it.value.name.len())
        };
        let toplists = self.read_toplists().await;
        let of_toplists = toplists
            .iter()
            .map(|(_, it)| 4 * it.memory.amount() + 3 * it.value.items.len() * SAMPLE_BYTES);
        let bytes = series.iter().map(bytes_of).chain(of_toplists).sum();
        let memory = service.budget.reserve(Pool::Requests, bytes)?;
        let other_weights = *service.budget.other_weights.lock();
        let show_other = self.grant.covers("") && other_weights != [0.0; 3];
        blocking::run(memory.amount(), || {
            families.sketches(&series, show_other.then_some(other_weights));
            families.top_items(&series, &toplists);
            families.0.retain(|family| !family.get_metric().is_empty());
            let mut page = CountedBuffer::new(&service.budget);
            TextEncoder::new().encode(&families.0, &mut page).map_err(|error| match error {
                prometheus::Error::Io(error) => Error::from_io(error),
                other => Code::Internal.because(other.to_string()),
            })?;
            Ok(page.finish())
        })
        .await
    }
}

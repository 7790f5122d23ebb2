//! The sketches' part of the metrics page.

use super::families::Families;
use super::toplists::ToplistRows;
use crate::registry::{Series, SharedSeries};
use crate::sketch::{Row, Warning};

/// The label shared by the sketches beyond `--max-sketch-series`. No real name starts with `_`.
const OTHER_SKETCHES: &str = "_other";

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

pub(super) fn add(
    families: &mut Families,
    series: &[SharedSeries],
    other_weights: Option<[f64; 3]>,
) {
    let series: Vec<&Series> = series.iter().map(|it| &it.value).collect();
    let series = &series[..];
    let named = series.iter().map(|series| (&*series.name, series.weights));
    let weights = named.chain(other_weights.map(|weights| (OTHER_SKETCHES, weights)));
    families.family("topkd_events_total", "Weight inserted and deleted by events.");
    for (sketch, [inserted, deleted, _]) in weights.clone() {
        families.sample(&[("sketch", sketch), ("op", "insert")], inserted);
        families.sample(&[("sketch", sketch), ("op", "delete")], deleted);
    }
    families.family("topkd_excess_deletes_total", "Deleted weight that had nothing to delete.");
    for (sketch, [.., excess]) in weights {
        families.sample(&[("sketch", sketch)], excess);
    }
    for (name, help, value) in SKETCH_GAUGES {
        families.family(name, help);
        for series in series {
            families.sample_if(&[("sketch", &series.name)], value(series));
        }
    }
}

pub(super) fn add_top_items(
    families: &mut Families,
    series: &[SharedSeries],
    toplists: &[ToplistRows],
) {
    let of_sketches = series.iter().map(|it| (("sketch", &*it.value.name), &it.value.top_items));
    let of_toplists = toplists.iter().map(|(name, it)| (("toplist", &**name), &it.value.items));
    let lists = of_sketches.chain(of_toplists);
    for (name, help, value) in TOP_ITEM_GAUGES {
        families.family(name, help);
        for (source, rows) in lists.clone() {
            for row in rows {
                families.sample(&[source, ("item", &row.item)], value(row));
            }
        }
    }
}

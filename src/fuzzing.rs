//! What must hold for any bytes given to each parser. The targets in `fuzz/` call these.

use std::sync::LazyLock;

use bytes::Bytes;
use prost::Message;

use crate::feeds::Feeds;
use crate::ingest::otlp::{self, Signal};
use crate::ingest::{self, Direction, FeedCount, Format, NameTemplate, Options, Reader};
use crate::proto::Export;
use crate::registry::{Environment, Registry};
use crate::sketch::{Batch, Question, Range, Since, Sketch, export_checksum};
use crate::storage::testing::{recover_files, salvage_files};

const NOW_MS: i64 = 1_800_000_000_000;
/// An import may declare a sketch that is legal and too large to fill quickly.
const MAX_FILLED_BYTES: u64 = 4 << 20;

/// Each bit of `choices` sets one option.
fn options(format: Option<Format>, choices: u8) -> Options {
    const SETTINGS: [(&str, &str); 8] = [
        ("item_field", "a"),
        ("item_field", "b.0"),
        ("weight_field", "w"),
        ("time_field", "t"),
        ("op_field", "o"),
        ("on_missing", "skip"),
        ("date_order", "dmy"),
        ("charset", "utf-16le"),
    ];
    let mut options = Options::new(Direction::Both, format);
    for (bit, (key, value)) in SETTINGS.into_iter().enumerate() {
        assert!(choices >> bit & 1 == 0 || options.set(key, value).unwrap());
    }
    options
}

fn events(batch: &Batch) -> Vec<(Vec<u8>, i64, Option<i64>)> {
    let event = |at| (batch.item(at).to_vec(), batch.weight(at), batch.times_ms().get(at).copied());
    (0..batch.len()).map(event).collect()
}

/// A request body, after a byte for its format and one for its options.
pub fn batch(input: &[u8]) {
    let [format, choices, body @ ..] = input else { return };
    let format = Format::ALL[*format as usize % Format::ALL.len()];
    let options = options(Some(format), *choices);
    let bound = ingest::memory_bound(body, &options);
    let Ok(decoded) = ingest::decode(body, &options) else { return };
    let batch = decoded.batch;
    assert!(batch.memory_bytes() <= bound);
    if format == Format::Json && *choices < 128 && body.is_ascii() && !body.contains(&0) {
        let mut values =
            serde_json::Deserializer::from_slice(body).into_iter::<serde::de::IgnoredAny>();
        assert!(values.all(|value| value.is_ok()), "only JSON is taken as JSON");
    }
    let logged = ingest::encode(&batch, 0..batch.len());
    let replayed = ingest::decode_message(&logged, Direction::Both).expect("a batch replays");
    assert_eq!(events(&replayed), events(&batch));
}

/// A query string on the first line, and a body after it. That covers every rule, and skipping.
pub fn records(input: &[u8]) {
    let (query, body) = input.split_at(memchr::memchr(b'\n', input).map_or(0, |end| end + 1));
    let mut options = Options::new(Direction::Both, None);
    if !form_urlencoded::parse(query.trim_ascii_end())
        .all(|(key, value)| options.set(&key, &value).is_ok())
    {
        return;
    }
    let bound = ingest::memory_bound(body, &options);
    if let Ok((decoded, warnings)) =
        ingest::decode_and_detect(body, &options, Some(ingest::DecodeBound::of(body, &options)))
    {
        assert!(decoded.batch.memory_bytes() <= bound);
        warnings.iter().for_each(|warning| drop(warning.diagnostic().to_string()));
    }
    if let Ok(mut reader) = Reader::new(body, None, options) {
        reader.by_ref().take(8).for_each(drop);
        reader.findings();
    }
}

/// An OTLP request after a byte for its signal and its encoding, or else records for a feed or
/// entries that name their sketches.
pub fn feed(input: &[u8]) {
    const FEED: &str = r#"
        name = "f"
        counts = [{ sketch = "{a}-{b|lower}.x", item = "{c}" }, { sketch = "t.{a}", item = "{b}" }, { sketch = "t.a", item = "{a} {n.0.k|default:}" }]"#;
    static FEEDS: LazyLock<Feeds> =
        LazyLock::new(|| Feeds::new(vec![toml::from_str(FEED).unwrap()]).unwrap());
    let [choice, body @ ..] = input else { return };
    if choice & 12 == 12 {
        return named_entries(body);
    }
    let signal = [Signal::Logs, Signal::Traces][usize::from(choice & 1)];
    let feed = &FEEDS.0[if choice & 12 == 0 { signal.feed() } else { "f" }];
    let decoded = match choice & 4 {
        0 => otlp::ExportRequest { signal, is_json: choice & 2 != 0, body }
            .decode(&feed.options.records)
            .map(|(decoded, _)| decoded),
        _ => ingest::decode(body, &feed.options),
    };
    for group in decoded.into_iter().flat_map(|it| it.by_sketch).flat_map(|it| it.batches) {
        let template = &feed.count_rules()[group.count_index].sketch;
        assert!(
            template.matches(&group.sketch)
                && (template.is_fixed() || group.sketch != template.overflow())
        );
        assert!(str::from_utf8(group.batch.text()).is_ok());
    }
}

fn named_entries(body: &[u8]) {
    let mut options = Options::new(Direction::Both, Some(Format::Json));
    let count = FeedCount { sketch: NameTemplate::field("sketch"), count: Default::default() };
    options.records.feed_counts = Some([count].into());
    options.records.skip_invalid = true;
    let Ok(decoded) = ingest::decode(body, &options) else { return };
    assert_eq!(decoded.events() as u64 + decoded.skips.total(), decoded.records());
    for group in decoded.by_sketch.into_iter().flat_map(|it| it.batches) {
        assert!(ingest::check_name(&group.sketch).is_ok());
        assert!(str::from_utf8(group.batch.text()).is_ok());
    }
}

/// A file of unknown compression, character set and format, after a byte for its options.
pub fn sniff(input: &[u8]) {
    let [choices, file @ ..] = input else { return };
    let mut options = options(None, *choices);
    options.surveys = !options.records.names_fields();
    let Ok(reader) = Reader::new(file, None, options) else { return };
    let results: Vec<_> = reader.take(8).map(|decoded| decoded.is_ok()).collect();
    assert!(results.iter().rev().skip(1).all(|is_ok| *is_ok), "nothing follows an error");
}

/// Imports the bytes as an export. A second try corrects the checksum, to reach the code behind it.
pub fn import(input: &[u8]) {
    let _ = Sketch::import(input);
    let Ok(mut export) = Export::decode(input) else { return };
    let Ok(format) = export.version.try_into() else { return };
    export.checksum = export_checksum(format, &export.state);
    let export = export.encode_to_vec();
    let Ok(bound) = Sketch::import_bound(&export) else { return };
    let Ok(mut sketch) = Sketch::import(&export) else { return };
    assert!(sketch.memory_bytes() <= bound);
    check_usable(&sketch);
    if !sketch.spec().plan().is_ok_and(|plan| plan.bytes <= MAX_FILLED_BYTES) {
        return;
    }
    let _ = sketch.merge(&sketch.clone());
    check_usable(&sketch);
    for weight in [3, -1] {
        let mut batch = Batch::new();
        (0..20).for_each(|item| batch.push(&"x".repeat(item), weight).unwrap());
        let _ = sketch.apply(&batch, NOW_MS);
        check_usable(&sketch);
    }
}

/// A server that has taken this sketch in can answer from it, and can restart.
fn check_usable(sketch: &Sketch) {
    let answer = sketch.answer(&Question::top(100), Range::default(), NOW_MS).unwrap();
    assert!(answer.items.iter().all(|row| row.lower <= row.upper));
    assert_eq!(sketch.stats(NOW_MS).total, answer.total);
    let _ = sketch.trending(10, Range::default(), NOW_MS);
    for range in [Range::last(7500), Range::last(400_000), Range::since(Since::Month)] {
        for range in [range, range.strict()] {
            let _ = sketch.trending(10, range, NOW_MS);
            let Ok(answer) = sketch.answer(&Question::top(100), range, NOW_MS) else { continue };
            assert!(answer.items.iter().all(|row| row.lower <= row.upper));
        }
    }
    let export = sketch.export();
    assert_eq!(Sketch::import(&export).expect("its own export opens").export(), export);
}

fn with_registry(fill: impl FnOnce(&Registry)) {
    let fresh = || Registry::new(Environment::offline(1 << 30));
    let (registry, restarted) = (fresh(), fresh());
    fill(&registry);
    let reload = |saved: &[u8]| restarted.load(Bytes::copy_from_slice(saved));
    registry.save(|saved| reload(saved).map(drop).map_err(std::io::Error::other)).unwrap();
}

/// A log file, or one of its records.
pub fn log(input: &[u8]) {
    with_registry(|it| drop(recover_files(&[("log-000000000001", input)], it)));
    salvage_files(&[("log-000000000001", input)]);
    with_registry(|it| drop(it.replay(1, Bytes::copy_from_slice(input))));
}

/// A snapshot file, or one of its records.
pub fn snapshot(input: &[u8]) {
    with_registry(|it| drop(recover_files(&[("snapshot", input)], it)));
    salvage_files(&[("snapshot", input)]);
    with_registry(|it| drop(it.load(Bytes::copy_from_slice(input))));
}

/// The text of every file that tells a process's memory limit.
pub fn cgroups(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    assert_ne!(crate::server::host::linux_memory_bytes(|_| Some(text.to_string())), Some(0));
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::path::Path;

    /// Seeds and past findings, each whole and then damaged.
    #[test]
    fn every_seed_passes_its_target() {
        let seeds = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fuzz-seeds");
        let mut rng = fastrand::Rng::with_seed(1);
        for (name, target) in [
            ("batch", super::batch as fn(&[u8])),
            ("records", super::records),
            ("feed", super::feed),
            ("sniff", super::sniff),
            ("import", super::import),
            ("log", super::log),
            ("snapshot", super::snapshot),
            ("cgroups", super::cgroups),
        ] {
            let files = fs::read_dir(seeds.join(name)).unwrap();
            let mut inputs: Vec<_> =
                files.map(|it| fs::read(it.unwrap().path()).unwrap()).collect();
            inputs.sort();
            for input in inputs {
                target(&input);
                for _ in 0..50 {
                    let mut damaged = input.clone();
                    damaged[rng.usize(..input.len())] = rng.u8(..);
                    target(&damaged);
                }
                // Slicing text at a fixed distance panics inside a character of several bytes.
                for at in (0..input.len()).filter(|_| matches!(name, "batch" | "records")) {
                    target(&[&input[..at], "é".as_bytes(), &input[at + 1..]].concat());
                }
            }
        }
    }
}

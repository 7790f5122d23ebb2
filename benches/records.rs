//! Makes batches of the field `path` of JSON lines, with topkd's decoder and with three JSON
//! crates: `cargo bench --bench records -- FILE`. Each figure is the best of seven runs.

use std::borrow::Cow;
use std::error::Error;
use std::time::Instant;

use serde::Deserialize;
use simd_json::prelude::ValueAsScalar;
use sonic_rs::JsonValueTrait;
use topkd::sketch::Batch;

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

const LINES_PER_BODY: usize = 1000;

#[derive(Deserialize)]
struct Record<'a> {
    #[serde(borrow)]
    path: Cow<'a, str>,
}

/// Checks that the body is UTF-8, as topkd does, and has `push` add each line's item.
fn by_lines(body: &[u8], mut push: impl FnMut(&str, &mut Batch) -> Outcome) -> Outcome<Batch> {
    let (text, mut batch, mut start) = (simdutf8::basic::from_utf8(body)?, Batch::new(), 0);
    for end in memchr::memchr_iter(b'\n', body) {
        push(&text[start..end], &mut batch)?;
        start = end + 1;
    }
    Ok(batch)
}

fn row(name: &str, bodies: &[String], mut decode: impl FnMut(&[u8]) -> Outcome<Batch>) -> Outcome {
    let (mut best, mut records) = (f64::MAX, 0);
    for _ in 0..7 {
        let started = Instant::now();
        records = bodies.iter().map(|it| Ok(decode(it.as_bytes())?.len())).sum::<Outcome<_>>()?;
        best = best.min(started.elapsed().as_secs_f64());
    }
    assert_eq!(records, bodies.iter().map(|body| body.lines().count()).sum::<usize>());
    let bytes: usize = bodies.iter().map(String::len).sum();
    println!("| {name} | {:.1} | {:.0} |", records as f64 / best / 1e6, bytes as f64 / best / 1e6);
    Ok(())
}

fn main() -> Outcome {
    // `cargo test --all-targets` runs this too, without a file.
    let Some(file) = std::env::args().skip(1).find(|word| !word.starts_with('-')) else {
        return Ok(());
    };
    let text = std::fs::read_to_string(file)?;
    let lines: Vec<_> = text.lines().collect();
    let bodies: Vec<_> = lines.chunks(LINES_PER_BODY).map(|it| it.join("\n") + "\n").collect();

    row("topkd", &bodies, |body| {
        Ok(topkd::benchmarking::decode(body, "format=ndjson&item_field=path")?)
    })?;
    row("`sonic-rs`, into a struct", &bodies, |body| {
        by_lines(body, |line, batch| Ok(batch.push(&sonic_rs::from_str::<Record>(line)?.path, 1)?))
    })?;
    row("`sonic-rs`, `get`, which reads no further than the field", &bodies, |body| {
        by_lines(body, |line, batch| {
            let path = sonic_rs::get_from_str(line, ["path"])?;
            Ok(batch.push(path.as_str().ok_or("no path")?, 1)?)
        })
    })?;
    let (mut copy, mut buffers) = (Vec::new(), simd_json::Buffers::default());
    row("`simd-json`, to a tape", &bodies, |body| {
        by_lines(body, |line, batch| {
            line.as_bytes().clone_into(&mut copy);
            let tape = simd_json::to_tape_with_buffers(&mut copy, &mut buffers)?;
            let path = tape.as_value().get("path").ok_or("no path")?;
            Ok(batch.push(path.as_str().ok_or("no path")?, 1)?)
        })
    })?;
    row("`serde_json`, into a struct", &bodies, |body| {
        by_lines(
            body,
            |line, batch| Ok(batch.push(&serde_json::from_str::<Record>(line)?.path, 1)?),
        )
    })
}

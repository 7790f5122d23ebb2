//! Compression, and files and pipes that arrive in pieces.

use std::io::{self, Read, Write};
use std::path::Path;

use super::*;
use crate::ingest::Position::Line;
use crate::ingest::{ErrorKind, Format, Reader, decompress};

const LOG: &str = r#"192.0.2.1 - ann [05/Jan/2026:11:00:00 +0100] "GET /a?q=\"x\" HTTP/1.1" 200 512 "-" "curl/8"
192.0.2.2 - - [05/Jan/2026:10:00:01 +0000] "POST /b HTTP/2.0" 304 - "-" "cut short
192.0.2.3 - - [05/Jan/2026:10:00:02 +0000] "GET /c HTTP/1.0" 404 7
"#;

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn zstd(bytes: &[u8]) -> Vec<u8> {
    zstd::encode_all(bytes, 1).unwrap()
}

/// Gives its bytes a few at a time.
struct Trickle<'a>(&'a [u8], fastrand::Rng);

impl Read for Trickle<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let max = self.1.usize(1..12).min(buffer.len());
        self.0.read(&mut buffer[..max])
    }
}

/// Each entry with its position, and the error that ended the stream.
fn read_all(reader: Reader<'_>) -> (Vec<(Entry, Position)>, Option<Error>) {
    let mut read = Vec::new();
    for decoded in reader {
        match decoded {
            Ok(decoded) => read.extend(placed(&decoded)),
            Err(error) => return (read, Some(error)),
        }
    }
    (read, None)
}

fn placed(decoded: &Decoded) -> Vec<(Entry, Position)> {
    entries(&decoded.batch).into_iter().zip((0..).map(|entry| decoded.position(entry))).collect()
}

fn open<'a>(name: &str, query: &str, bytes: &'a [u8]) -> Reader<'a> {
    let options = with_query(Options::new(Direction::Both, None), query).unwrap();
    Reader::new(bytes, Some(Path::new(name)), options).unwrap()
}

#[test]
fn several_threads_give_the_entries_and_the_error_of_one() {
    let long = "x".repeat(600_000);
    let lines = |line: fn(usize) -> String| -> Vec<u8> {
        let line = |number| match number % 7000 {
            5000 => b"\n".into(),
            6000 => [long.as_bytes(), b"\xff\n"].concat(),
            _ => line(number).into_bytes(),
        };
        (0..15_000).flat_map(line).collect()
    };
    let web =
        lines(|it| format!("10.0.0.1 - - [05/Jan/2026:10:00:00 +0000] \"GET /{it}\" 200 7\n"));
    let json = lines(|it| format!("{{\"path\": \"/{it}\", \"note\": \"{:60}\"}}\r\n", ""));
    let cut = gzip(&web)[..40_000].to_vec();
    for (bytes, on_invalid) in [(&web, "skip"), (&web, "error"), (&json, "skip"), (&cut, "skip")] {
        let read = |threads| {
            let mut reader = open("a", &format!("item_field=path&on_invalid={on_invalid}"), bytes);
            reader.use_threads(threads).unwrap();
            let (entries, error) = read_all(reader);
            (entries, error.map(|error| error.diagnostic().to_string()))
        };
        let alone = read(0);
        assert!(alone.0.len() > 5000 && alone == read(3), "{:?}", alone.1);
    }
}

#[test]
fn bodies_decompress_within_the_limit_and_the_budget() {
    let text = b"0123456789".repeat(10_000);
    for (name, compress) in [("gzip", gzip as fn(&[u8]) -> Vec<u8>), ("ZSTD", zstd)] {
        let body = [compress(&text[..7]), compress(&text[7..])].concat();
        let mut reserved = 0;
        let output = decompress(&body, name, text.len(), &mut |bytes| {
            reserved += bytes;
            true
        });
        let output = output.unwrap();
        assert!(output == text && reserved >= output.capacity());
        let kind = |body: &[u8], limit, has_memory| {
            decompress(body, name, limit, &mut |_| has_memory).unwrap_err().kind
        };
        assert_eq!(kind(&body, text.len() - 1, true), ErrorKind::TooLarge);
        assert_eq!(kind(&body, text.len(), false), ErrorKind::OverBudget);
        assert_eq!(kind(&body[..body.len() - 1], text.len(), true), ErrorKind::Invalid);
    }
    assert_eq!(decompress(b"", "br", 1, &mut |_| true).unwrap_err().kind, ErrorKind::Unsupported);
    assert!(
        post(LINES, "", gzip(b"a"))
            .unwrap_err()
            .detail
            .to_string()
            .contains("Content-Encoding: gzip")
    );
}

#[test]
fn the_format_comes_from_the_name_or_the_content() {
    for (name, query, text, format) in [
        ("-", "", "a\nb\n", Format::Lines),
        ("-", "", "[INFO] up\n", Format::Lines),
        ("-", "", "[2026-01-05] up\n", Format::Lines),
        ("-", "", "item\nother\n", Format::Lines),
        ("-", "", "a\t1\nb\t-1\t1767607200\n", Format::Weighted),
        ("a.tsv.gz", "", "item\t1\n", Format::Weighted),
        ("a.tsv", "", "item\tweight\na\t1\n", Format::Tsv),
        ("a.tsv", "", "Report\n\nitem\tweight\na\t1\n", Format::Tsv),
        ("-", "", "Report\n\nitem\tweight\na\t1\n", Format::Tsv),
        ("-", "", "Item,Weight\na,1\n", Format::Csv),
        ("-", "item_field=url", "url;hits\n", Format::Csv),
        ("A.CSV", "", "item\na\n", Format::Csv),
        ("-", "", "[1, 2]", Format::Json),
        ("-", "", "{\"items\": [1]}\n", Format::Json),
        ("-", "", "{\n\"item\": 1}", Format::Json),
        ("a.json", "", "{\"item\": 1}\n{\"item\": 2}\n", Format::Ndjson),
        ("access.log.1", "item_field=ip", LOG, Format::Weblog),
    ] {
        for bytes in [text.into(), gzip(text.as_bytes()), zstd(text.as_bytes())] {
            let reader = open(name, query, &bytes);
            assert_eq!(reader.input_format().format, format, "{name} {text:?}");
            assert_eq!(read_all(reader).1, None, "{name} {text:?}");
        }
    }
}

#[test]
fn a_web_log_gives_its_fields() {
    let read = |query| {
        let (read, error) = read_all(open("-", query, LOG.as_bytes()));
        let entries = read
            .into_iter()
            .map(|((item, weight, time_ms), _)| format!("{item}|{weight}|{}", time_ms - MONDAY_MS));
        (entries.collect::<Vec<_>>().join(" "), error.and_then(|error| error.position))
    };
    assert_eq!(read(""), (r#"/a?q=\"x\"|1|0 /b|1|1000 /c|1|2000"#.into(), None));
    assert_eq!(
        read("item_field=method&item_field=path&weight_field=bytes"),
        ("GET /a|512|0 POST /b|0|1000 GET /c|7|2000".into(), None)
    );
    assert_eq!(read("item_field=agent"), ("curl/8|1|0".into(), Some(Line(2))));
}

#[test]
fn everything_before_a_bad_line_is_delivered() {
    let good = "some item\t-2\t1767607200\n".repeat(40_000);
    for bad in [&b"no weight\n"[..], b"a\t0.5\n", b"\xff\t1\n", b"a\t1\tsoon\n"] {
        let bytes = [good.as_bytes(), bad, b"after\t1\n"].concat();
        let (read, error) = read_all(open("-", "", &bytes));
        assert_eq!(read.len(), 40_000);
        assert_eq!(read[39_999], (("some item".into(), -2, MONDAY_MS), Line(40_000)));
        assert_eq!(error.unwrap().position, Some(Line(40_001)));
    }
}

#[test]
fn a_cut_file_or_an_endless_line_is_an_error() {
    let whole = gzip("an item\n".repeat(100_000).as_bytes());
    let (read, error) = read_all(open("-", "", &whole[..whole.len() - 20]));
    assert!(read.iter().all(|((item, ..), _)| item == "an item"));
    assert_eq!(error.unwrap().position, Some(Line(read.len() + 1)));

    let endless = b"a\n".chain(io::repeat(b'x'));
    let reader = Reader::new(endless, None, Options::new(Direction::Both, None)).unwrap();
    let error = read_all(reader).1.unwrap();
    assert_eq!((error.kind, error.position), (ErrorKind::TooLarge, Some(Line(2))));
}

#[test]
fn a_stream_in_any_pieces_agrees_with_the_whole_body() {
    let samples = [
        (Format::Lines, "", "één\r\n\n語 two\nthree\n"),
        (Format::Weighted, "", "één\t1\t1767607200\r\n\nb\t-2\nc\t-2\n"),
        (Format::Json, "", r#"{"items": ["é\ud83d\udd25", 120, {"item": "a", "weight": 2.0e1}]} "#),
        (Format::Json, "item_field=a.b", r#"[{"a": {"b": 10}, "c": [true, null]}, {"a.b": "é"}]"#),
        (Format::Ndjson, "item_field=a&on_missing=skip", "{\"a\": 1}\n\n{}\n{\"a\": \"é\"}\n"),
        (Format::Csv, "", "Title\r\nitem;weight\r\n\"a\r\n\"\"é\";2\r\n;\r\nb;1 000\r\n"),
        (Format::Tsv, "", "item\ttime\n\"a\"\t5 Jan 2026 10:00 AM\n\"b\t\n"),
        (Format::Weblog, "item_field=path", LOG),
        (Format::Logfmt, "item_field=a", "a=é b=\"x y\"\n\nb=1 a=\"\\\"\"\n"),
        (Format::W3c, "", "#Fields: date time cs-uri-stem\n2026-01-05 10:00:00 /é\n"),
        (Format::Json, "item_field=a", r#"{"a": "é"}{"a": 2} {"b": {"a": 1}, "a": 3}"#),
        (Format::Json, "on_invalid=skip", r#"["é", 0.5, {"item": [1, "]"]}, {"item": 2}]"#),
        (Format::Csv, "on_invalid=skip", "item,weight\né,1\nitem,weight\n\"b\"c,2\nd,x\ne,3\n"),
    ];
    let mut rng = fastrand::Rng::with_seed(7);
    for (format, query, text) in samples {
        let options = with_query(Options::new(Direction::Both, Some(format)), query).unwrap();
        let options = with_query(options, "charset=utf-8").unwrap();
        let utf16: Vec<u8> =
            format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
        for round in 0..1500 {
            let bytes = match round {
                0..50 => text.as_bytes().to_vec(),
                50..100 => utf16.clone(),
                _ => damage(&mut rng, text.as_bytes()),
            };
            let whole = decode(&bytes, &options);
            assert!(round >= 100 || whole.is_ok(), "{whole:?}");
            let reader = Reader::new(Trickle(&bytes, rng.fork()), None, options.clone()).unwrap();
            let (read, error) = read_all(reader);
            let context = bytes.escape_ascii();
            match whole {
                Ok(whole) => assert_eq!((read, error), (placed(&whole), None), "{context}"),
                Err(expected) => {
                    assert_eq!(error.map(|it| it.position), Some(expected.position), "{context}")
                }
            }
        }
    }
}

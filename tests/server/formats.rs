//! Each input format, by HTTP and by `topkd load`.

use std::io::Write;

use serde_json::json;

use crate::support::Server;

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn every_format_and_compression_gives_the_same_counts_by_both_roads() {
    let server = Server::start(&[]);
    let fields = [("item_field", "to.city"), ("weight_field", "n")];
    let utf16 = "\u{feff}To.City\tN\r\nZürich\t2\r\nOslo\t1\r\n".encode_utf16();
    type Fields<'a> = &'a [(&'a str, &'a str)];
    let samples: [(&str, &str, Fields<'_>, Vec<u8>); 5] = [
        ("txt", "text/plain", &[], "Zürich\r\nOslo\r\nZürich".into()),
        ("json", "application/json", &[], r#"["Oslo", {"item": "Zürich", "weight": 2.0}]"#.into()),
        (
            "jsonl",
            "application/x-ndjson",
            &fields,
            "{\"to\": {\"city\": \"Zürich\"}, \"n\": 2}\n{\"to.city\": \"Oslo\", \"n\": 1}".into(),
        ),
        ("csv", "text/csv", &fields, b"Trips\n\nn; to.city \n2,0;Z\xfcrich\n1;Oslo\n".into()),
        ("tsv", "text/tab-separated-values", &fields, utf16.flat_map(u16::to_le_bytes).collect()),
    ];
    for (extension, media_type, options, text) in samples {
        let zstd = zstd::encode_all(&text[..], 1).unwrap();
        for (encoding, body) in [("gzip", gzip(&text)), ("zstd", zstd), ("identity", text)] {
            let name = format!("{encoding}.{extension}");
            let query =
                form_urlencoded::Serializer::new(String::new()).extend_pairs(options).finish();
            let client = server.with("content-type", media_type).with("content-encoding", encoding);
            client.post(&format!("http.{name}/insert?{query}"), &body).ok();

            std::fs::write(server.directory().join(&name), body).unwrap();
            let mut args = vec!["load".to_owned(), format!("load.{name}"), name.clone()];
            args.extend(
                options.iter().map(|(key, it)| format!("--{}={it}", key.replace('_', "-"))),
            );
            let output = server.run(&args.iter().map(String::as_str).collect::<Vec<_>>());
            assert!(output.status.success(), "{output:?}");
            for road in ["http", "load"] {
                let counts = server.get(&format!("{road}.{name}/topk")).counts();
                assert_eq!(counts, "Zürich:2 Oslo:1", "{road} {name}");
            }
        }
    }
}

#[test]
fn a_bad_row_rejects_the_whole_body_unless_it_may_be_skipped() {
    let server = Server::start(&[]);
    let (csv, body) = (server.with("content-type", "text/csv"), "url,bytes\n/a,5\n\n/b,\n/a,2\n");
    let route = "s/insert?item_field=url&weight_field=bytes";
    assert_eq!(csv.post(route, body).refused(400, "invalid_body")["line"], 4);
    server.get("s").refused(404, "sketch_not_found");
    let reply = csv.post(&format!("{route}&on_missing=skip"), body).ok();
    assert_eq!(reply, json!({"accepted": 2, "skipped": 1, "late": 0, "duplicate": false}));
    assert_eq!(server.get("s/topk").counts(), "/a:7");
}

#[test]
fn the_sketchs_own_rejection_names_the_line() {
    let server = Server::start(&[]);
    let body = format!("item,weight\n\na,{}\n\nb,1\n", i64::MAX);
    let reply = server.with("content-type", "text/csv").post("s/insert", body);
    assert_eq!(reply.refused(400, "count_overflow")["line"], 5);
}

#[test]
fn the_body_limit_counts_decompressed_bytes() {
    let server = Server::start(&["--max-body", "1000B"]);
    let client = server.with("content-type", "text/plain").with("content-encoding", "gzip");
    assert_eq!(client.post("s/insert", gzip(&b"a\n".repeat(500))).ok()["accepted"], 500);
    client.post("s/insert", gzip(&b"a\n".repeat(501))).refused(413, "body_too_large");
}

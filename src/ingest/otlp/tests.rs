//! Compares the reader with OpenTelemetry's own crate, which encodes random messages for it.

use fastrand::Rng;
use opentelemetry_proto::tonic::common::v1::any_value::Value as Any;
use opentelemetry_proto::tonic::common::v1::{AnyValue, ArrayValue, KeyValue, KeyValueList};
use opentelemetry_proto::tonic::logs::v1::LogRecord;
use opentelemetry_proto::tonic::trace::v1::{Span, Status, span};
use serde::Serialize;

use super::fields::FieldReader;
use super::json;
use super::schema::Message;
use crate::ingest::values::Field;

/// The path and the text of every value in a message, in order.
type Leaves = Vec<(String, String)>;

fn any_value(rng: &mut Rng, path: &str, leaves: &mut Leaves) -> AnyValue {
    let mut leaf = |text: String| leaves.push((path.into(), text));
    let value = match rng.usize(..if path.len() < 8 { 7 } else { 5 }) {
        0 => {
            let text = "\"é\n😀x".repeat(rng.usize(..40));
            leaf(text.clone());
            Any::StringValue(text)
        }
        1 => Any::BoolValue(Some(rng.bool()).inspect(|it| leaf(it.to_string())).unwrap()),
        2 => Any::IntValue(
            Some(rng.i64(..) >> rng.u32(..64)).inspect(|it| leaf(it.to_string())).unwrap(),
        ),
        3 => Any::DoubleValue(Some(rng.f64() * 1e3).inspect(|it| leaf(it.to_string())).unwrap()),
        4 => Any::BytesValue(vec![0xff; 3]),
        5 => {
            let element = |index| any_value(rng, &format!("{path}.{index}"), leaves);
            Any::ArrayValue(ArrayValue { values: (0..2).map(element).collect() })
        }
        _ => {
            Any::KvlistValue(KeyValueList { values: attributes(rng, &format!("{path}."), leaves) })
        }
    };
    AnyValue { value: Some(value) }
}

fn attributes(rng: &mut Rng, prefix: &str, leaves: &mut Leaves) -> Vec<KeyValue> {
    let count = rng.usize(..5);
    let pair = |_| {
        let key = ["a", "b", "a.b", "ab", "name"][rng.usize(..5)];
        let value = Some(any_value(rng, &format!("{prefix}{key}"), leaves));
        KeyValue { key: key.into(), value, ..KeyValue::default() }
    };
    (0..count).map(pair).collect()
}

/// Of several values at one path, the first must be read.
fn assert_read(kind: Message, message: &(impl prost::Message + Serialize), leaves: &Leaves) {
    let names = leaves.iter().map(|(path, _)| &**path).chain(["a", "a.b", "a.0", "absent"]);
    let fields: Vec<_> = names.map(|name| Field::required(name, "item")).collect();
    let mut from_json = Vec::new();
    json::to_protobuf(&serde_json::to_string(message).unwrap(), kind, &mut from_json).unwrap();
    for bytes in [message.encode_to_vec(), from_json] {
        let values = FieldReader::new(&fields).read(kind, &bytes, &[]).unwrap();
        for (field, value) in fields.iter().zip(values) {
            let expected = leaves.iter().find(|(path, _)| path == field.name);
            assert_eq!(value.text(), expected.map(|(_, text)| &**text), "{}", field.name);
        }
    }
}

fn leaves_of<const N: usize>(pairs: [(&str, &str); N]) -> Leaves {
    pairs.map(|(path, text)| (path.into(), text.into())).into()
}

#[test]
fn every_field_of_a_span_is_read_from_both_encodings() {
    for seed in 0..300 {
        let mut rng = Rng::with_seed(seed);
        let nanos = rng.u64(..10_u64.pow(seed as u32 % 12));
        let mut leaves = leaves_of([
            ("name", "GET /é"),
            ("kind", "consumer"),
            ("status", "error"),
            ("status.message", "lost"),
            ("time", "1767607200.012"),
            ("duration_ms", &(nanos as f64 / 1e6).to_string()),
        ]);
        let end_time_unix_nano = 1_767_607_200_012_999_999;
        let span = Span {
            trace_id: vec![1; 16],
            flags: 0x101,
            name: "GET /é".into(),
            kind: span::SpanKind::Consumer.into(),
            start_time_unix_nano: end_time_unix_nano - nanos,
            end_time_unix_nano,
            attributes: attributes(&mut rng, "", &mut leaves),
            events: vec![span::Event { name: "other".into(), ..span::Event::default() }],
            dropped_links_count: 300,
            status: Some(Status { message: "lost".into(), code: 2 }),
            ..Span::default()
        };
        assert_read(Message::Span, &span, &leaves);
    }
}

#[test]
fn every_field_of_a_log_record_is_read_from_both_encodings() {
    for seed in 0..300 {
        let mut rng = Rng::with_seed(seed);
        let mut leaves = leaves_of([
            ("severity", "WARN"),
            ("severity_number", "16"),
            ("event_name", "retry"),
            ("time", "0.005"),
        ]);
        let record = LogRecord {
            observed_time_unix_nano: 5_000_000,
            severity_number: 16,
            event_name: "retry".into(),
            flags: 1,
            body: Some(any_value(&mut rng, "body", &mut leaves)),
            attributes: attributes(&mut rng, "", &mut leaves),
            ..LogRecord::default()
        };
        assert_read(Message::LogRecord, &record, &leaves);
    }
}

#[test]
fn a_log_record_is_not_taken_for_a_span_and_a_cut_message_is_an_error() {
    let bytes =
        prost::Message::encode_to_vec(&LogRecord { time_unix_nano: 1, ..LogRecord::default() });
    let read = |kind, bytes| FieldReader::new(&[]).read(kind, bytes, &[]).is_ok();
    assert!(read(Message::LogRecord, &bytes));
    assert!(!read(Message::Span, &bytes) && !read(Message::LogRecord, &bytes[..5]));
}

#[test]
fn of_two_equal_keys_in_json_the_later_one_holds() {
    let span = r#"{"status": {"code": 2}, "name": "a", "kind": 4294967298, "name": null,
                   "endTimeUnixNano": 1e9, "status": {"message": "b"}, "endTimeUnixNano": "2000000000"}"#;
    let fields = ["name", "kind", "status", "status.message", "time"];
    let (fields, mut bytes) = (fields.map(|name| Field::required(name, "item")), Vec::new());
    json::to_protobuf(span, Message::Span, &mut bytes).unwrap();
    let values = FieldReader::new(&fields).read(Message::Span, &bytes, &[]).unwrap();
    let texts: Vec<_> = values.iter().map(|value| value.text()).collect();
    assert_eq!(texts, [Some(""), None, Some("unset"), Some("b"), Some("2.000")]);
}

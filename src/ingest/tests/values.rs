//! The spellings of weights and times.

use super::*;
use crate::ingest::Position::Line;
use crate::ingest::{TimeStyle, parse_bound};

fn parse_time_ms(text: &str) -> Result<i64, Error> {
    parse_bound(text, &TimeStyle::default())
}

#[test]
fn json_weights_are_exact() {
    let weight = |text: &str| {
        let decoded = post(JSON, "", format!(r#"{{"item": "a", "weight": {text}}}"#));
        decoded.ok().map(|decoded| decoded.batch.weight(0))
    };
    for (text, expected) in [
        ("3.0", Some(3)),
        ("1e3", Some(1000)),
        ("2500E-2", Some(25)),
        ("0.0e999999999999999999999", Some(0)),
        ("9007199254740993.0", Some(9_007_199_254_740_993)),
        ("9.223372036854775807e18", Some(i64::MAX)),
        ("-9223372036854775807", Some(-i64::MAX)),
        ("9223372036854775808", None),
        ("-9223372036854775808", None),
        ("1.0000000000000000000001", None),
        ("1e-400", None),
        ("+1", None),
        ("1.", None),
    ] {
        assert_eq!(weight(text), expected, "{text}");
    }
}

#[test]
fn written_weights_are_read_or_called_ambiguous() {
    let row = |query: &str, text: &str| post(CSV, query, format!("item;weight\na;{text}\n"));
    for (query, text, expected) in [
        ("", " +3 ", 3),
        ("", "003", 3),
        ("", "3,0", 3),
        ("", "3.00", 3),
        ("", "\u{2212}3", -3),
        ("", "1,5E+3", 1500),
        ("", "1 234", 1234),
        ("", "1\u{a0}234,00", 1234),
        ("", "1'234", 1234),
        ("", "1,234,567", 1_234_567),
        ("", "1.234.567,0", 1_234_567),
        ("decimal=comma", "1.000", 1000),
        ("decimal=point", "1.000", 1),
    ] {
        assert_eq!(row(query, text).unwrap().batch.weight(0), expected, "{text}");
    }
    for (text, words) in [
        ("1.000", "set decimal"),
        ("1,234", "set decimal"),
        ("0,500", "not a whole number"),
        ("12 34", "not a number"),
        ("--3", "not a number"),
        ("$3", "not a number"),
    ] {
        assert_rejected(row("", text), Line(2), words);
    }
    assert_eq!(accepted(CSV, "", "item,weight\na,\"1,234\""), untimed(&[("a", 1234)]));
}

fn timed(query: &str, text: &str) -> Result<Decoded, Error> {
    post(CSV, query, format!("item,time\na,\"{text}\"\n"))
}

#[test]
fn the_common_spellings_of_a_time_agree() {
    const HOUR: i64 = 3_600_000;
    for (query, text, after_monday_ms) in [
        ("", "2026-01-05T10:00:00Z", 0),
        ("", "2026-01-05t11:30:00.1239+01:30", 123),
        ("", "2026-01-05 05:00:00-0500", 0),
        ("", "2026-01-05 10:00:00,5 UTC", 500),
        ("", "2026/1/5 10:00", 0),
        ("", "2026-01-05", -10 * HOUR),
        ("", "05/Jan/2026:12:00:00 +0200", 0),
        ("", "Mon, 5 Jan 2026 10:00:00 GMT", 0),
        ("", "January 5, 2026, 12:00 AM", -10 * HOUR),
        ("", "05.01.2026 10:00:00", 0),
        ("", "1/15/2026 10:00 PM", 252 * HOUR),
        ("", "15/1/2026 10:00", 240 * HOUR),
        ("", "1767607200", 0),
        ("", "1767607200.25", 250),
        ("", "1.7676072E9", 0),
        ("date_order=dmy", "05/01/2026 10:00", 0),
        ("date_order=mdy", "01/05/2026 10:00", 0),
        ("time_unit=ms", "1767607200001", 1),
        ("time_unit=ns", "1767607200002000000", 2),
        ("utc_offset=-05:00", "2026-01-05 05:00:00", 0),
        ("utc_offset=+01:00", "2026-01-05 11:00:00", 0),
        ("utc_offset=-05:00", "2026-01-05T10:00:00Z", 0),
        ("", "20260105T100000Z", 0),
        ("", "2026-01-05T11:00+01:00[Europe/Paris]", 0),
        ("", "2026-01-05 10:00:00.123456789 +0000 UTC", 123),
        ("", "2026-01-05 11:00:00 +0100 CET m=+0.000012", 0),
        ("", "2026-01-05 13:00:00 +0300 +03", 0),
        ("", "Mon Jan  5 10:00:00 2026", 0),
        ("", "Mon Jan 05 10:00:00.250000 2026", 250),
        ("", "Mon Jan 05 10:00:00 UTC 2026", 0),
        ("", "Mon Jan 5 11:00:00 2026 +0100", 0),
        ("", "Mon Jan 05 03:00:00 -0700 2026", 0),
        ("", "Jan 05, 2026 10:00:00 AM", 0),
        ("", "Mon Jan 05 2026 11:00:00 GMT+0100 (Central European Standard Time)", 0),
        ("time_zone=Europe/Berlin", "2026-01-05 11:00:00", 0),
        ("time_zone=Europe/Berlin", "Mon Jan 05 11:00:00 CET 2026", 0),
        ("time_zone=Europe/Berlin", "2026-01-05 10:00:00 UTC", 0),
        ("time_zone=Europe/Berlin", "2026-07-05 12:00:00", 181 * 24 * HOUR),
        ("time_zone=Europe/Berlin", "2026-10-25 02:00:00 CEST", (293 * 24 - 10) * HOUR),
        ("time_zone=Europe/Berlin", "2026-10-25 02:00:00 CET", (293 * 24 - 9) * HOUR),
        ("time_zone=Asia/Singapore", "Mon Jan 05 18:00:00 SGT 2026", 0),
        ("time_format=%25y%25m%25d %25H%25M%25S", "260105 100000", 0),
        ("time_format=%25Y%25m%25d", "20260105", -10 * HOUR),
        ("time_format=%25Y%25m%25d", "2026-01-05T10:00:00Z", 0),
        ("time_format=%25d/%25m/%25y %25I.%25M %25p %25z", "05/01/26 11.00 AM +0100", 0),
        ("time_format=%25Z %25F %25R&time_zone=America/New_York", "EST 2026-01-05 05:00", 0),
        ("time_format=at %25s", "at 1767607200", 0),
    ] {
        let decoded = timed(query, text).unwrap();
        assert_eq!(decoded.batch.times_ms(), [MONDAY_MS + after_monday_ms], "{text}");
    }
}

#[test]
fn an_ambiguous_time_names_its_cause() {
    for (text, words) in [
        ("03/04/2026", "set date_order"),
        ("1767607200000", "set time_unit"),
        ("46027.4167", "spreadsheet"),
        ("20260105", "without separators"),
        ("1/5/26", "not a valid time"),
        ("2026-02-30", "not a valid time"),
        ("2026-01-05 25:00", "not a valid time"),
        ("2026-01-05 10:00 EST", "set time_zone to America/New_York"),
        ("1767607200000000", "set time_unit to us"),
        ("20260105100000", "set time_format to %Y%m%d%H%M%S"),
        ("5th of January", "time_format"),
    ] {
        assert_rejected(timed("", text), Line(2), words);
    }
}

#[test]
fn a_time_that_contradicts_the_options_is_rejected() {
    for (query, text, words) in [
        ("time_zone=Europe/Berlin", "2026-01-05 10:00 EST", "did not use"),
        ("time_zone=Europe/Berlin", "2026-01-05 10:00 CEST", "did not use"),
        ("time_format=%25d/%25m/%25Y", "01/13/2026", "does not fit"),
    ] {
        assert_rejected(timed(query, text), Line(2), words);
    }
    for (query, words) in [
        ("time_zone=Mars/Olympus", "IANA name"),
        ("time_zone=UTC&utc_offset=Z", "not both"),
        ("time_format=yyyy-MM-dd", "a month and a day"),
        ("time_format=%25Y-%25", "not a strftime pattern"),
    ] {
        assert!(timed(query, "1").unwrap_err().to_string().contains(words), "{query}");
    }
}

/// Each value is used as a weight, and then in conditions that only this amount meets.
#[test]
fn weights_and_conditions_read_the_same_spellings() {
    for (query, text, micros, bound) in [
        ("", "18ms", 18_000, "0.018s"),
        ("", "800µs", 800, "800us"),
        ("", "800\u{3bc}s", 800, "0.8ms"),
        ("", "2m3s", 123_000_000, "123s"),
        ("", "1h2m3.5s", 3_723_500_000, "3723500ms"),
        ("", "1.500s", 1_500_000, "1500ms"),
        ("", "5.25 ms", 5250, "5250us"),
        ("", "PT1.5S", 1_500_000, "1.5s"),
        ("", "1.500", 1_500_000, "1.5"),
        ("", "1 234,5", 1_234_500_000, "1234.5"),
        ("", "0.004, 0.900", 904_000, "0.904"),
        ("", "0.002 : -, 0.700", 702_000, "0.702"),
        ("&decimal=comma", "1.500", 1_500_000_000, "1500"),
        ("&decimal=comma", "1,5ms", 1500, "1,5ms"),
    ] {
        let query = format!(
            "item_field=i&weight_field=v&weight_scale=1e6&where=v>={bound}&where=v<={bound}{query}"
        );
        for body in [format!(r#"{{"i": "a", "v": "{text}"}}"#), format!("i=a v=\"{text}\"\n")] {
            assert_eq!(accepted("", &query, &body), untimed(&[("a", micros)]), "{body}");
        }
    }
    for text in ["1,500ms", "5 apples", "3s ago", "1, two"] {
        let body = format!(r#"{{"i": "a", "v": "{text}"}}"#);
        assert!(post("", "item_field=i&weight_field=v&weight_scale=1", body).is_err(), "{text}");
    }
}

#[test]
fn rfc_3339_agrees_with_jiff() {
    let mut rng = fastrand::Rng::with_seed(5);
    for _ in 0..5000 {
        let time_ms = rng.i64(-2_000_000_000_000..8_000_000_000_000);
        let offset = jiff::tz::Offset::from_seconds(900 * rng.i32(-56..=56)).unwrap();
        let text = jiff::Timestamp::from_millisecond(time_ms).unwrap().display_with_offset(offset);
        assert_eq!(parse_time_ms(&text.to_string()), Ok(time_ms), "{text}");
        assert_eq!(parse_time_ms(&text.to_string().replace('+', " ")), Ok(time_ms), "{text}");
    }
    assert!(
        parse_time_ms("1767607200000").unwrap_err().detail.to_string().contains("milliseconds")
    );
}

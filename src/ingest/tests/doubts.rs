//! Whatever the options name is accounted for, and the advice about it can be followed.

use super::*;
use crate::ingest::{Doubt, Warning, decode_and_detect};

/// The same records in each format that can hold any fields.
fn in_every_format(names: &[&str], rows: &[&[&str]]) -> Vec<(String, String)> {
    let each = |line: &dyn Fn(&[&str]) -> String| -> String {
        rows.iter().map(|row| line(row) + "\n").collect()
    };
    let pairs = |row: &[&str], pair: fn(&str, &str) -> String, separator| {
        let pairs: Vec<_> = names.iter().zip(row).map(|(name, value)| pair(name, value)).collect();
        pairs.join(separator)
    };
    let object = |row: &[&str]| format!("{{{}}}", pairs(row, |k, v| format!("{k:?}:{v:?}"), ","));
    let groups: Vec<_> = names.iter().map(|name| format!("(?<{name}>[^~]*)")).collect();
    let tabs = each(&|row| row.join("\t"));
    vec![
        ("".into(), each(&object)),
        ("".into(), each(&|row| format!("2026-01-05T10:00:00Z stdout F {}", object(row)))),
        ("".into(), each(&|row| pairs(row, |key, value| format!("{key}={value:?}"), " "))),
        ("".into(), format!("{}\n{tabs}", names.join("\t"))),
        ("".into(), format!("#Fields: {}\n{tabs}", names.join(" "))),
        (format!("&pattern=^{}", groups.join("~")), each(&|row| row.join("~"))),
    ]
}

fn read(query: &str, body: &str) -> Result<(Decoded, Vec<Warning>), Error> {
    let (decoded, mut warnings) =
        decode_and_detect(body.as_bytes(), &for_request("", query)?, None)?;
    warnings.retain(Warning::is_about_options);
    Ok((decoded, warnings))
}

fn item_weights(decoded: &Decoded) -> String {
    let entries = entries(&decoded.batch).into_iter();
    entries.map(|(item, weight, _)| format!("{item}:{weight}")).collect::<Vec<_>>().join(" ")
}

/// The query with the one setting that the error or the warning advises.
#[track_caller]
fn follow_advice(query: &str, body: &str) -> String {
    let said = match read(query, body) {
        Ok((_, warnings)) => warnings.first().expect("a warning").diagnostic().to_string(),
        Err(error) => error.to_string(),
    };
    let advice = regex::Regex::new(r#"set (\w+) to "?([^ ",]*[^ ",.])|as in "(.*?)""#).unwrap();
    let advice = advice.captures(&said).unwrap_or_else(|| panic!("no advice in {said}"));
    let (option, value) = match advice.get(3) {
        Some(condition) => ("where", condition.as_str()),
        None => (&advice[1], &advice[2]),
    };
    let others = query.split('&').filter(|pair| !pair.starts_with(&format!("{option}=")));
    format!("{}&{option}={}", others.collect::<Vec<_>>().join("&"), value.replace('%', "%25"))
}

#[test]
fn following_the_advice_once_gives_the_right_answer() {
    let cases: [(&str, [&str; 3], &str); 15] = [
        ("weight_field=v", ["0.5", "0.0041", "2"], "a:500000 b:4100 c:2000000"),
        ("weight_field=v", ["12.5", "3.25", "2"], "a:1250 b:325 c:200"),
        ("weight_field=v", ["18ms", "800us", "1s"], "a:18000 b:800 c:1000000"),
        ("weight_field=v&weight_scale=100", ["0.004", "0.003", "0.03"], "a:4 b:3 c:30"),
        ("weight_field=v", ["1,000", "2,0", "1.000,0"], "a:1 b:2 c:1000"),
        ("where=v>500", ["18ms", "1.2s", "900ms"], "b:1 c:1"),
        ("where=v!=/api/*", ["/api/x", "/web", "/api/"], "b:1"),
        ("where=v=200|404", ["200", "500", "404"], "a:1 c:1"),
        ("where=v!=10.0.0.0/8", ["10.1.2.3", "100.0.0.1", "10.0.0.1"], "b:1"),
        ("where=v=~/^x/", ["xa", "ax", "b"], "a:1"),
        ("where=v!==x", ["x", "y", "x"], "b:1"),
        ("where=v>=2026-02-01", ["05/01/2026", "03/02/2026", "20/02/2026"], "b:1 c:1"),
        ("where=v>=2026-03-01", ["05/01/2026", "02/03/2026", "02/20/2026"], "a:1"),
        ("where=v>2026-01-05T10:00Z", ["1767607200001", "1767607200000", "1"], "a:1"),
        (
            "where=v>2026-01-05 10:00",
            ["2026-01-05 10:30 CET", "2026-01-05 09:30 CET", "2026-07-05 09:00 CEST"],
            "a:1 c:1",
        ),
    ];
    for (query, [a, b, c], expected) in cases {
        for (format, body) in in_every_format(&["i", "v"], &[&["a", a], &["b", b], &["c", c]]) {
            let query = follow_advice(&format!("item_field=i&{query}{format}"), &body);
            let (decoded, warnings) =
                read(&query, &body).unwrap_or_else(|it| panic!("{query}: {it}"));
            assert_eq!((item_weights(&decoded), warnings), (expected.into(), vec![]), "{query}");
        }
    }
}

#[test]
fn an_unreadable_value_is_counted_unless_another_condition_rules_its_record_out() {
    let rows: [&[&str]; 5] = [
        &["a", "7", "x"],
        &["b", "many", "x"],
        &["c", "-", "x"],
        &["d", "few", "y"],
        &["e", "502, 200", "x"],
    ];
    for (format, body) in in_every_format(&["i", "n", "kind"], &rows) {
        let query = format!("item_field=i&where=n>5&where=kind=x{format}");
        let (decoded, warnings) = read(&query, &body).unwrap();
        assert_eq!((item_weights(&decoded), decoded.unmatched), ("a:1".into(), 4), "{body}");
        let doubted: Vec<_> = warnings.iter().filter_map(Warning::doubted_values).collect();
        assert_eq!(doubted, [(Doubt::Unreadable, "n", 2)], "{body}");
        assert!(warnings[0].diagnostic().to_string().contains(r#": "many" is not a number"#));
    }
}

#[test]
fn a_field_that_no_record_has_is_named_whichever_option_wanted_it() {
    let body = "{\"i\": \"a\", \"status\": 200}\n{\"i\": \"b\", \"rare\": 1}\n";
    for query in [
        "item_field=i&where=statsu!=200",
        "item_field=i&time_field=statsu",
        "item_field=i&op_field=statsu",
        "item={i}{statsu|default:-}",
    ] {
        let (decoded, warnings) = read(query, body).unwrap();
        let doubted: Vec<_> = warnings.iter().filter_map(Warning::doubted_values).collect();
        assert_eq!((decoded.events(), doubted), (2, vec![(Doubt::Absent, "statsu", 2)]), "{query}");
        assert!(warnings[0].diagnostic().to_string().ends_with("did you mean \"status\"?"));
    }
    assert_eq!(read("item_field=i&where=rare!=", body).unwrap().1, []);
}

#[test]
fn rounding_draws_a_warning_only_if_it_loses_much() {
    let doubted = |values: &[&str]| {
        let body: String = values.iter().map(|value| format!("i=a v={value}\n")).collect();
        let (_, warnings) = read("item_field=i&weight_field=v&weight_scale=1", &body).unwrap();
        warnings.first().and_then(Warning::doubted_values).map(|(doubt, _, count)| (doubt, count))
    };
    assert_eq!(doubted(&["120.4", "99.5", "0", "7"]), None);
    assert_eq!(doubted(&["1.4", "1.4", "2"]), Some((Doubt::Rounded, 2)));
    assert_eq!(doubted(&["1000000", "0.4", "0.4"]), Some((Doubt::Rounded, 2)));
}

#[test]
fn a_guess_is_counted_and_shown() {
    for (query, body, words) in [
        ("item_field=i&where=v>1", "i;v\na;1.500\n", "set decimal to comma"),
        ("time_zone=Europe/Berlin", "item,time\na,2026-10-25 02:30\n", "clocks change"),
        (
            "time_zone=Europe/Berlin",
            r#"[{"item": "a", "time": "2026-03-29 02:30"}]"#,
            "clocks change",
        ),
    ] {
        let (decoded, warnings) = read(query, body).unwrap();
        assert_eq!((decoded.events(), warnings.len()), (1, 1), "{body}");
        assert!(warnings[0].diagnostic().to_string().contains(words), "{warnings:?}");
    }
}

#[test]
fn the_bound_of_a_condition_is_read_by_the_same_options_in_any_order() {
    let body = "time,i\n2026-01-05 08:30,a\n2026-01-05 09:10,b\n2026-01-05T07:20Z,c\n";
    for zone in ["utc_offset=%2B02:00", "time_zone=Europe/Athens"] {
        let query = format!("item_field=i&where=time>=05/01/2026 09:00&{zone}&date_order=dmy");
        assert_eq!(item_weights(&read(&query, body).unwrap().0), "b:1 c:1");
    }
}

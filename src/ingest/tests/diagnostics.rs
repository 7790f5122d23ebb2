//! Errors, skips and warnings as data, and in each style.

use std::fs;
use std::path::Path;

use super::*;
use crate::ingest::OptionStyle::Flags;
use crate::ingest::{Parameter, Reason, Warning, decode_and_detect};

#[test]
fn options_are_shown_as_flags_and_the_users_text_is_left_alone() {
    let error = post(CSV, "", "set item_field ,`where` {}\n").unwrap_err();
    let text = |option| {
        format!(
            r#"line 1: the header has no column "item"; set {option} to one of "set item_field ", "`where` {{}}""#
        )
    };
    assert_eq!(error.to_string(), text("item_field"));
    assert_eq!(error.diagnostic().render(Flags), text("--item-field"));
    assert!(error.detail.names_option("item_field") && !error.detail.names_option("where"));
}

#[test]
fn an_error_tells_whether_it_names_the_format() {
    let error = post(CSV, "item_field=path", "path=/a n=1\n").unwrap_err();
    assert!(error.names_format && error.detail.render(Flags).ends_with("set --format to logfmt"));
    assert!(!post(NDJSON, "item_field=path", r#"{"pth": 1}"#).unwrap_err().names_format);
}

#[test]
fn skips_keep_the_options_of_their_first_error() {
    let skips = post(CSV, "on_invalid=skip", "item,time\na,03/04/2026\n").unwrap().skips;
    assert_eq!(skips.counts().collect::<Vec<_>>(), [(Reason::BadTime, 1)]);
    assert_eq!(
        skips.summary().unwrap().render(Flags),
        "Skipped 1 with a bad time. The first was line 2: time \"03/04/2026\" is ambiguous: \
         the day or the month could come first; set --date-order to dmy or mdy."
    );
}

#[test]
fn warnings_are_data() {
    let options = for_request(CSV, "item_field=page").unwrap();
    let body = b"page,op,ts\na,add,1\npage,op,ts\n";
    let warnings = decode_and_detect(body, &options, None).unwrap().1;
    let expected = [
        Warning::UnreadColumn { column: "op", option: "op_field" },
        Warning::RepeatedHeaders(1),
        Warning::UnreadTime { field: "ts".into() },
    ];
    assert_eq!(warnings, expected);
    assert!(warnings[2].diagnostic().render(Flags).ends_with("set --time-field to ts."));
}

/// Most templates are shown only for some rare input, so this test reads them from the source.
#[test]
fn templates_name_only_options_that_exist() {
    fn source_text(path: &Path) -> String {
        match fs::read_dir(path) {
            Ok(entries) => entries.map(|entry| source_text(&entry.unwrap().path())).collect(),
            Err(_) => fs::read_to_string(path).unwrap(),
        }
    }
    let source = source_text(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src/ingest"));
    let template =
        regex::Regex::new(r#"(?s)(?:diagnostic!\(|help: )\s*"((?:[^"\\]|\\.)*)""#).unwrap();
    let templates = template.captures_iter(&source).filter_map(|it| it.get(1));
    let names: Vec<_> =
        templates.flat_map(|it| it.as_str().split('`').skip(1).step_by(2)).collect();
    assert!(names.len() > 20, "{names:?}");
    for name in names {
        assert!(Parameter::find(name).is_some(), "{name}");
    }
}

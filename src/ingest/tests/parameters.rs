//! The table of input options.

use super::*;
use crate::ingest::{CountOptions, INPUT_PARAMETERS, Parameter};

#[test]
fn every_option_is_documented_and_has_a_whole_row() {
    let manual = include_str!("../../../docs/input.md");
    let first_cells: Vec<_> =
        manual.lines().filter_map(|line| line.strip_prefix("| ")?.split(" | ").next()).collect();
    for parameter @ Parameter { name, value_name, .. } in INPUT_PARAMETERS {
        assert!(first_cells.iter().any(|cell| cell.contains(&format!("`{name}`"))), "{name}");
        for choice in (parameter.choices)() {
            assert!(manual.contains(&format!("`{}`", choice.get_name())), "{name}: {choice:?}");
        }
        assert_eq!(INPUT_PARAMETERS.iter().filter(|it| it.name == *name).count(), 1, "{name}");
        assert!(!value_name.is_empty() && !parameter.help().is_empty(), "{name}");
    }
}

#[test]
fn a_parser_accepts_its_choices_and_lists_them_in_its_error() {
    for parameter in INPUT_PARAMETERS {
        let set = |value: &str| Options::new(Direction::Both, None).set(parameter.name, value);
        for choice in (parameter.choices)() {
            assert_eq!(set(choice.get_name()), Ok(true));
            assert!(set("other").unwrap_err().to_string().contains(choice.get_name()));
        }
    }
}

#[test]
fn an_option_whose_flag_repeats_can_be_set_twice() {
    for parameter in INPUT_PARAMETERS.iter().filter(|it| it.repeats) {
        assert!(for_request(JSON, &format!("{0}=a=1&{0}=b=2", parameter.name)).is_ok());
    }
}

#[test]
fn a_count_takes_only_its_own_options() {
    let set = |name| Parameter::set_for_count(&mut CountOptions::default(), name, "x");
    let names = INPUT_PARAMETERS.iter().map(|it| it.name);
    let of_count: Vec<_> = names.filter(|name| set(name) != Ok(false)).collect();
    assert_eq!(
        of_count.join(" "),
        "item_field item where weight_field weight_scale time_field op_field insert_op delete_op"
    );
    assert_eq!(set("unknown"), Ok(false));
}

#[test]
fn one_text_serves_the_flag_and_the_openapi_document() {
    let insert_op = Parameter::find("insert_op").unwrap();
    assert!(insert_op.help().starts_with("The words of --op-field that"));
    assert!(insert_op.description().starts_with("The words of `op_field` that"));
    assert!(
        Parameter::find("decimal").unwrap().description().ends_with("One of `point`, `comma`.")
    );
}

#[test]
fn a_value_may_start_with_a_hyphen_where_it_is_free_text_or_an_offset() {
    let names = INPUT_PARAMETERS.iter().filter(|it| it.allows_hyphen).map(|it| it.name);
    assert_eq!(
        names.collect::<Vec<_>>(),
        ["item", "insert_op", "delete_op", "pattern", "utc_offset"]
    );
}

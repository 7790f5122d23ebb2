//! What `top --file` found in a file for which no field was named, and a command to try next.

use std::path::PathBuf;

use super::terminal::printable;
use crate::ingest::{Format, Setting, Survey};

/// More files than this are shown as the first of them.
const SHOWN_FILES: usize = 3;

/// `prefix` names the file if the command reads several.
pub(crate) fn describe(prefix: &str, survey: &Survey) -> String {
    let Survey { input, fields, item, keeps_lines, .. } = survey;
    let format = match input.format {
        Format::Text => "lines of text in no known format; --pattern can describe them".into(),
        _ => input.name(),
    };
    let counted = match (item, input.format.default_item()) {
        _ if *keeps_lines => "whole lines".into(),
        (Some(setting), _) => flag(setting),
        (None, own) => flag(&("item_field", own.unwrap_or_default().into())),
    };
    let lines = [
        format!("{prefix}format: {format}"),
        format!("fields: {}", fields.join(", ")),
        format!("No item was named, so this is the list for {counted}."),
    ];
    lines.map(|line| printable(&line) + "\n").concat()
}

/// A command that counts another item in the `files`. `flags` are the input flags that were given.
pub(crate) fn next_command(
    survey: &Survey,
    files: &[PathBuf],
    flags: &[Setting],
) -> Option<String> {
    let first_field = ("item_field", survey.fields.first()?.clone());
    let item = survey.next.as_ref().or(survey.item.as_ref()).unwrap_or(&first_field);
    let shown = if files.len() > SHOWN_FILES { &files[..1] } else { files };
    let files = shown.iter().map(|path| shell_word(&path.to_string_lossy()));
    let skip = ("on_invalid", "skip".into());
    let flags = flags.iter().filter(|(name, _)| *name != skip.0).chain([item, &skip]).map(flag);
    let words: Vec<_> = files.chain(flags).collect();
    Some(printable(&format!("Try next: topkd top --file {}", words.join(" "))) + "\n")
}

fn flag((option, value): &Setting) -> String {
    format!("--{} {}", option.replace('_', "-"), shell_word(value))
}

/// The text as one word of a POSIX shell.
fn shell_word(text: &str) -> String {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"@%+:,./_-".contains(&byte);
    if !text.is_empty() && text.bytes().all(is_plain) {
        return text.into();
    }
    format!("'{}'", text.replace('\'', r"'\''"))
}

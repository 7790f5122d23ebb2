//! Regular expressions, within limits.

use std::sync::Arc;

use parking_lot::Mutex;
use regex::{Regex, RegexBuilder};

use crate::ingest::diagnostics::{Diagnostic, Error, Reason, diagnostic};

const MAX_TEXT_BYTES: usize = 4096;
const MAX_GROUPS: usize = 32;
const MAX_COMPILED_BYTES: usize = 1 << 20;
/// The most memory that matching usually takes, besides the compiled expression.
pub(crate) const EXPRESSION_BYTES: usize = 512 << 10;
const MAX_SUBJECT_BYTES: usize = 256 << 10;
const MAX_CACHED: usize = 16;

/// A sender repeats its expression with every batch, and compiling costs more than a batch does.
static RECENT: Mutex<Vec<Arc<Regex>>> = Mutex::new(Vec::new());

/// Checks the length of a text to match, which is limited because a match cannot be interrupted.
pub(crate) fn subject(text: &str) -> Result<&str, Error> {
    let invalid = || {
        Error::of_record(
            Reason::Malformed,
            "a regular expression reads at most 256 KiB of a line or a value",
        )
    };
    (text.len() <= MAX_SUBJECT_BYTES).then_some(text).ok_or_else(invalid)
}

pub(crate) fn compile(option: &'static str, text: &str) -> Result<Arc<Regex>, Error> {
    if let Some(known) = RECENT.lock().iter().find(|known| known.as_str() == text) {
        return Ok(known.clone());
    }
    let invalid = |cause: &str| {
        Error::invalid(diagnostic!("the expression of {} {}", Diagnostic::Option(option), cause))
    };
    if text.len() > MAX_TEXT_BYTES {
        return Err(invalid(&format!("is longer than {MAX_TEXT_BYTES} bytes")));
    }
    let mut builder = RegexBuilder::new(text);
    let built = builder.size_limit(MAX_COMPILED_BYTES).dfa_size_limit(EXPRESSION_BYTES / 2).build();
    let regex = Arc::new(built.map_err(|error| match error {
        // The report's earlier lines only repeat the expression and point into it.
        regex::Error::Syntax(report) => {
            let cause = report.lines().last().unwrap_or_default().trim_start_matches("error: ");
            invalid(&format!("is not valid: {cause}"))
        }
        _ => invalid(
            "compiles to more than 1 MiB; repeat less, or write [0-9] and [a-z] for \\d and \\w",
        ),
    })?);
    if regex.captures_len() > MAX_GROUPS + 1 {
        return Err(invalid(&format!(
            "has more than {MAX_GROUPS} groups; write the others as (?:...)"
        )));
    }
    let mut recent = RECENT.lock();
    recent.insert(0, regex.clone());
    recent.truncate(MAX_CACHED);
    Ok(regex)
}

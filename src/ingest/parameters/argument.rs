//! The value given for a parameter, and the parsers that the table's rows use.

use std::sync::Arc;

use clap::ValueEnum;
use regex::Regex;

use crate::ingest::diagnostics::{Diagnostic, Error, diagnostic, quote};
use crate::ingest::formats::Format;
use crate::ingest::rules::{Template, expression};
use crate::ingest::values::{ExactDecimal, field_name};

const MAX_COLUMNS: usize = 1024;
const MAX_OP_WORDS: usize = 32;

#[derive(Clone, Copy)]
pub(super) struct Argument<'a> {
    /// The name of the parameter, for errors.
    pub(super) name: &'static str,
    pub(super) text: &'a str,
}

impl Argument<'_> {
    fn error(self, problem: impl Into<Diagnostic>) -> Error {
        Error::of_option(self.name, problem)
    }

    /// Stores the value of a parameter that may be given once.
    pub(super) fn set<T>(self, option: &mut Option<T>, value: T) -> Result<(), Error> {
        option.replace(value).map_or(Ok(()), |_| Err(self.error("is given twice; give it once")))
    }

    /// Stores a value of a parameter that may be given `max` times.
    pub(super) fn push<T>(self, list: &mut Vec<T>, max: usize, value: T) -> Result<(), Error> {
        if list.len() == max {
            let detail = diagnostic!(
                "give {} at most {} times",
                Diagnostic::Option(self.name),
                max.to_string()
            );
            return Err(Error::invalid(detail));
        }
        list.push(value);
        Ok(())
    }

    /// Adds the words between commas to `words`. None may be among those of the opposite op.
    pub(super) fn push_op_words(
        self,
        words: &mut Vec<String>,
        opposite: &[String],
    ) -> Result<(), Error> {
        for word in self.text.split(',').map(str::trim) {
            if word.is_empty() || opposite.iter().any(|other| other.eq_ignore_ascii_case(word)) {
                let problem = format!("{} must be a word, and mean only one op", quote(word));
                return Err(self.error(problem));
            }
            self.push(words, MAX_OP_WORDS, word.into())?;
        }
        Ok(())
    }

    pub(super) fn choice<T: Copy>(self, choices: &[(impl AsRef<str>, T)]) -> Result<T, Error> {
        let chosen = choices.iter().find(|(name, _)| name.as_ref() == self.text);
        chosen.map(|(_, choice)| *choice).ok_or_else(|| {
            let names: Vec<_> = choices.iter().map(|(name, _)| name.as_ref()).collect();
            self.error(format!("is {}; use one of {}", quote(self.text), names.join(", ")))
        })
    }

    pub(super) fn format(self) -> Result<Format, Error> {
        Format::from_str(self.text, false).or_else(|_| {
            let known: Vec<_> =
                Format::value_variants().iter().map(|&it| (it.name(), it)).collect();
            self.choice(&known)
        })
    }

    /// Accepts the delimiter itself as well as its name.
    pub(super) fn delimiter(self) -> Result<u8, Error> {
        const NAMES: [(&str, u8); 4] =
            [("comma", b','), ("semicolon", b';'), ("tab", b'\t'), ("pipe", b'|')];
        let literal = NAMES.iter().find(|(_, byte)| self.text.as_bytes() == [*byte]);
        literal.map_or_else(|| self.choice(&NAMES), |(_, byte)| Ok(*byte))
    }

    pub(super) fn field(self) -> Result<String, Error> {
        field_name(self.name, self.text)
    }

    pub(super) fn template(self) -> Result<Template, Error> {
        let template = Template::parse(self.name, self.text)?;
        if template.fields().next().is_none() {
            let problem = "names no field; write one in braces, as in {path}";
            return Err(self.error(format!("{} {problem}", quote(self.text))));
        }
        Ok(template)
    }

    pub(super) fn positive_number(self) -> Result<ExactDecimal, Error> {
        ExactDecimal::parse(self.text.trim()).filter(|it| it.is_positive()).ok_or_else(|| {
            self.error(format!("is {}; give a number above 0, such as 1000", quote(self.text)))
        })
    }

    pub(super) fn pattern(self) -> Result<Arc<Regex>, Error> {
        let pattern = expression::compile(self.name, self.text)?;
        if pattern.capture_names().flatten().next().is_none() {
            return Err(self.error("has no named group; write one like (?<path>\\S+)"));
        }
        Ok(pattern)
    }

    pub(super) fn column_names(self) -> Result<Vec<String>, Error> {
        let names = self.text.split(',').map(|name| name.trim().to_owned());
        let names: Vec<_> = names.take(MAX_COLUMNS + 1).collect();
        if names.len() > MAX_COLUMNS || names.iter().all(String::is_empty) {
            let detail = diagnostic!(
                "give `columns` 1 to {} names, between commas",
                MAX_COLUMNS.to_string()
            );
            return Err(Error::invalid(detail));
        }
        Ok(names)
    }
}

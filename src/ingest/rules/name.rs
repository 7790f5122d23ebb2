//! Valid sketch names, and templates that build a name from a record's values.
//!
//! A value is escaped, so that it never contains the separator that follows it, and no two values
//! give the same name. An escape is a punctuation mark and two capital hex digits: a dot is `:2E`.
//! The mark followed by lower-case letters, as in `:other`, is reserved for names of our own.

use std::fmt::Write;

use ring::digest::{SHA256, digest};

use super::template::{Template, TemplatePiece};
use crate::ingest::diagnostics::{Error, ErrorKind, Reason, quote};

const MAX_NAME_BYTES: usize = 200;
const MARKS: &str = ":_-.";
/// The length of what replaces the end of an overlong value: the escape mark, `x` and a hash.
const HASHED_BYTES: usize = 34;

/// Whether a valid name can start with `text`.
pub(crate) fn is_name_prefix(text: &str) -> bool {
    text.len() <= MAX_NAME_BYTES
        && text.bytes().next().is_none_or(|first| first.is_ascii_alphanumeric())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_.:-".contains(&byte))
}

pub(crate) fn check_name(name: &str) -> Result<(), Error> {
    if !name.is_empty() && is_name_prefix(name) {
        return Ok(());
    }
    let detail = format!(
        "{} is not a sketch name; use 1 to {MAX_NAME_BYTES} of A-Z a-z 0-9 _ . : - \
         and start with a letter or a digit",
        quote(name)
    );
    Err(Error::new(ErrorKind::InvalidName, detail).because(Reason::Malformed))
}

#[derive(Debug, Clone)]
pub(crate) struct NameTemplate {
    pub(crate) template: Template,
    /// The mark that starts an escape. It is absent if one value is the whole name, unescaped.
    escape: Option<char>,
    /// The punctuation marks that need no escape in a value.
    plain_marks: String,
    value_bytes: usize,
    /// The fixed names of other counts, which no value may produce.
    pub(crate) reserved: Vec<String>,
}

impl NameTemplate {
    /// A template whose name is the value of the field `name`.
    pub(crate) fn field(name: &str) -> Self {
        let template = Template { pieces: vec![TemplatePiece::Field(name.into(), Vec::new())] };
        Self {
            template,
            escape: None,
            plain_marks: String::new(),
            value_bytes: 0,
            reserved: Vec::new(),
        }
    }

    pub(crate) fn parse(text: &str) -> Result<Self, Error> {
        let template = Template::parse("sketch", text)?;
        let invalid = |cause: &str| Error::invalid(format!("sketch {} {cause}", quote(text)));
        let mut ends = String::new();
        for pair in template.pieces.windows(2) {
            match pair {
                [TemplatePiece::Field(..), TemplatePiece::Text(next)]
                    if next.starts_with(|it| MARKS.contains(it)) =>
                {
                    ends += &next[..1]
                }
                [TemplatePiece::Field(..), _] => {
                    return Err(invalid("must have one of . : _ - after each field but a last"));
                }
                _ => {}
            }
        }
        let mut free = MARKS[..3].chars().filter(|&mark| !ends.contains(mark));
        let escape = free
            .next()
            .ok_or_else(|| invalid("has too many kinds of mark after its fields; use dots"))?;
        let mut name = Self {
            template,
            escape: Some(escape),
            plain_marks: free.collect(),
            value_bytes: 0,
            reserved: Vec::new(),
        };
        let bare = name.with_each("0");
        let places = name.template.fields().count();
        check_name(&bare).map_err(|_| {
            invalid("is no name; use up to 200 of A-Z a-z 0-9 _ . : - around its fields")
        })?;
        name.value_bytes = (MAX_NAME_BYTES - bare.len()).saturating_sub(3) / places.max(1);
        if places > 0 && name.value_bytes < HASHED_BYTES {
            return Err(invalid("leaves too little room for its fields; shorten it"));
        }
        Ok(name)
    }

    /// The text that every name starts with.
    pub(crate) fn prefix(&self) -> &str {
        match self.template.pieces.first() {
            Some(TemplatePiece::Text(text)) => text,
            _ => "",
        }
    }

    /// Whether it was made by [`Self::field`].
    pub(crate) fn is_bare_field(&self) -> bool {
        self.escape.is_none()
    }

    pub(crate) fn is_fixed(&self) -> bool {
        self.template.fields().next().is_none()
    }

    /// The name of the sketch that takes all the values beyond `max_sketches`.
    pub(crate) fn overflow(&self) -> String {
        let mut name = self.with_each(&format!("{}other", self.escape.unwrap_or(':')));
        self.fix_start(&mut name);
        name
    }

    fn with_each(&self, value: &str) -> String {
        let texts = self.template.pieces.iter().map(|piece| match piece {
            TemplatePiece::Text(text) => text.as_str(),
            TemplatePiece::Field(..) => value,
        });
        texts.collect()
    }

    /// Whether the template can produce this name.
    pub(crate) fn matches(&self, name: &str) -> bool {
        self.template.pieces.iter().try_fold(name, |rest, it| self.strip(it, rest)) == Some("")
    }

    /// Whether the template can produce a name that starts with `prefix`.
    pub(crate) fn can_start_with(&self, mut prefix: &str) -> bool {
        for piece in &self.template.pieces {
            let Some(rest) = self.strip(piece, prefix) else {
                return match piece {
                    TemplatePiece::Text(text) => text.starts_with(prefix),
                    TemplatePiece::Field(..) => prefix.is_empty(),
                };
            };
            prefix = rest;
        }
        prefix.is_empty()
    }

    /// What follows the piece in `text`, if `text` starts with it.
    fn strip<'a>(&self, piece: &TemplatePiece, text: &'a str) -> Option<&'a str> {
        let is_in_value = |it: char| self.is_plain(it) || Some(it) == self.escape;
        match piece {
            TemplatePiece::Text(own) => text.strip_prefix(own),
            TemplatePiece::Field(..) => {
                Some(text.trim_start_matches(is_in_value)).filter(|rest| rest.len() < text.len())
            }
        }
    }

    fn is_plain(&self, character: char) -> bool {
        character.is_ascii_alphanumeric() || self.plain_marks.contains(character)
    }

    /// Appends a value. With `escapes_first`, even a plain first character is escaped.
    pub(crate) fn push_value(&self, name: &mut String, value: &str, escapes_first: bool) {
        let Some(escape) = self.escape else { return name.push_str(value) };
        let start = name.len();
        for (at, byte) in value.bytes().enumerate().take(self.value_bytes + 1) {
            if self.is_plain(byte.into()) && !(escapes_first && at == 0) {
                name.push(byte.into());
            } else {
                let _ = write!(name, "{escape}{byte:02X}");
            }
        }
        if value.is_empty() {
            name.extend([escape].into_iter().chain("empty".chars()));
        } else if name.len() - start > self.value_bytes {
            name.truncate(start + self.value_bytes - HASHED_BYTES);
            name.extend([escape, 'x']);
            name.extend(
                digest(&SHA256, value.as_bytes()).as_ref()[..16]
                    .iter()
                    .map(|byte| format!("{byte:02x}")),
            );
        }
    }

    /// Adds a prefix to a name that would otherwise not start with a letter or a digit.
    pub(crate) fn fix_start(&self, name: &mut String) {
        if let Some(escape) =
            self.escape.filter(|_| !name.starts_with(|it: char| it.is_ascii_alphanumeric()))
        {
            name.insert_str(0, &format!("0{escape}z"));
        }
    }
}

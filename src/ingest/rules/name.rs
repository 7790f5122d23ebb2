//! What a sketch's name may be, and names that a record's values are part of.
//!
//! A value is escaped, so that it never holds the mark that ends its place and no two values
//! give the same name. An escape is a mark and two capital hex digits, as `:2E` is for a dot. The
//! mark with a word in small letters is ours alone.

use std::fmt::Write;

use ring::digest::{SHA256, digest};

use super::template::{Piece, Template};
use crate::ingest::error::{Error, ErrorKind, quote};
use crate::ingest::skips::Reason;

const MAX_NAME_BYTES: usize = 200;
const MARKS: &str = ":_-.";
/// What stands for the end of a value that is too long: a mark, `x` and a hash.
const HASHED_BYTES: usize = 34;

/// Whether some name starts with this.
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
    /// Absent if the one value is the whole name, as it stands.
    escape: Option<char>,
    /// The marks that a value may keep.
    plain_marks: String,
    value_bytes: usize,
    /// Names of other counts, which no value may take.
    pub(crate) reserved: Vec<String>,
}

impl NameTemplate {
    /// The name is this field's value.
    pub(crate) fn field(name: &str) -> Self {
        let template = Template { pieces: vec![Piece::Field(name.into(), Vec::new())] };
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
        let refusal = |cause: &str| Error::invalid(format!("sketch {} {cause}", quote(text)));
        let mut ends = String::new();
        for pair in template.pieces.windows(2) {
            match pair {
                [Piece::Field(..), Piece::Text(next)]
                    if next.starts_with(|it| MARKS.contains(it)) =>
                {
                    ends += &next[..1]
                }
                [Piece::Field(..), _] => {
                    return Err(refusal("must have one of . : _ - after each field but a last"));
                }
                _ => {}
            }
        }
        let mut free = MARKS[..3].chars().filter(|&mark| !ends.contains(mark));
        let escape = free
            .next()
            .ok_or_else(|| refusal("has too many kinds of mark after its fields; use dots"))?;
        let mut name = Self {
            template,
            escape: Some(escape),
            plain_marks: free.collect(),
            value_bytes: 0,
            reserved: Vec::new(),
        };
        let (bare, places) = (name.with_each("0"), name.template.fields().count());
        check_name(&bare).map_err(|_| {
            refusal("is no name; use up to 200 of A-Z a-z 0-9 _ . : - around its fields")
        })?;
        name.value_bytes = (MAX_NAME_BYTES - bare.len()).saturating_sub(3) / places.max(1);
        if places > 0 && name.value_bytes < HASHED_BYTES {
            return Err(refusal("leaves too little room for its fields; shorten it"));
        }
        Ok(name)
    }

    /// What every name starts with.
    pub(crate) fn prefix(&self) -> &str {
        match self.template.pieces.first() {
            Some(Piece::Text(text)) => text,
            _ => "",
        }
    }

    pub(crate) fn is_fixed(&self) -> bool {
        self.template.fields().next().is_none()
    }

    /// The name that values beyond the limit share.
    pub(crate) fn overflow(&self) -> String {
        let mut name = self.with_each(&format!("{}other", self.escape.unwrap_or(':')));
        self.mend_start(&mut name);
        name
    }

    fn with_each(&self, value: &str) -> String {
        let texts = self.template.pieces.iter().map(|piece| match piece {
            Piece::Text(text) => text.as_str(),
            Piece::Field(..) => value,
        });
        texts.collect()
    }

    /// Whether some values give this name.
    pub(crate) fn matches(&self, mut name: &str) -> bool {
        let is_in_value = |it: char| self.is_plain(it) || Some(it) == self.escape;
        self.template.pieces.iter().all(|piece| {
            let rest = match piece {
                Piece::Text(text) => name.strip_prefix(text),
                Piece::Field(..) => Some(name.trim_start_matches(is_in_value))
                    .filter(|rest| rest.len() < name.len()),
            };
            rest.map(|rest| name = rest).is_some()
        }) && name.is_empty()
    }

    fn is_plain(&self, character: char) -> bool {
        character.is_ascii_alphanumeric() || self.plain_marks.contains(character)
    }

    /// Appends a value. `hides_first` escapes its first character, whatever that is.
    pub(crate) fn push_value(&self, name: &mut String, value: &str, hides_first: bool) {
        let Some(escape) = self.escape else { return name.push_str(value) };
        let start = name.len();
        for (at, byte) in value.bytes().enumerate().take(self.value_bytes + 1) {
            if self.is_plain(byte.into()) && !(hides_first && at == 0) {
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

    /// Makes a name that starts with a value start as names must.
    pub(crate) fn mend_start(&self, name: &mut String) {
        if let Some(escape) =
            self.escape.filter(|_| !name.starts_with(|it: char| it.is_ascii_alphanumeric()))
        {
            name.insert_str(0, &format!("0{escape}z"));
        }
    }
}

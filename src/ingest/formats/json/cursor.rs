//! The tokens of JSON (RFC 8259), read from text that is known to be UTF-8.

use std::borrow::Cow;

use crate::ingest::diagnostics::{Error, quote};
use crate::ingest::scan::{self, BLOCK_BYTES};

/// How deeply a record's arrays and objects may nest, which bounds the recursion.
pub(super) const MAX_DEPTH: usize = 64;

#[derive(Clone)]
pub(crate) struct Cursor<'a> {
    pub(super) text: &'a str,
    pub(super) at: usize,
}

impl<'a> Cursor<'a> {
    pub(crate) fn new(text: &'a str) -> Self {
        Self { text, at: 0 }
    }

    #[inline(always)]
    pub(super) fn rest(&self) -> &'a [u8] {
        &self.text.as_bytes()[self.at..]
    }

    #[inline(always)]
    fn byte(&self) -> Option<u8> {
        self.text.as_bytes().get(self.at).copied()
    }

    /// The first byte of the next token.
    #[inline(always)]
    pub(crate) fn peek(&mut self) -> Option<u8> {
        loop {
            match self.byte()? {
                byte @ b'!'.. => return Some(byte),
                b' ' | b'\n' | b'\t' | b'\r' => self.at += 1,
                control => return Some(control),
            }
        }
    }

    #[inline(always)]
    pub(super) fn eat(&mut self, byte: u8) -> bool {
        let found = self.peek() == Some(byte);
        if found {
            self.at += 1;
        }
        found
    }

    /// Takes exactly these bytes, with no space before them.
    #[inline(always)]
    pub(crate) fn eat_literal<const N: usize>(&mut self, literal: &[u8; N]) -> bool {
        let found = self.rest().first_chunk() == Some(literal);
        if found {
            self.at += N;
        }
        found
    }

    #[inline(always)]
    pub(super) fn expect(&mut self, byte: u8, wanted: &str) -> Result<(), Error> {
        if self.eat(byte) { Ok(()) } else { Err(self.unexpected(wanted)) }
    }

    pub(super) fn expect_end(&mut self, wanted: &str) -> Result<(), Error> {
        self.peek().map_or(Ok(()), |_| Err(self.unexpected(wanted)))
    }

    /// After a member or an element: whether another follows before `close`.
    #[inline(always)]
    pub(crate) fn has_more(&mut self, close: u8) -> Result<bool, Error> {
        if self.eat(b',') {
            return Ok(true);
        }
        self.expect(close, if close == b']' { "',' or ']'" } else { "',' or '}'" })?;
        Ok(false)
    }

    #[cold]
    pub(crate) fn unexpected(&self, wanted: &str) -> Error {
        let (before, rest) = self.text.split_at_checked(self.at).unwrap_or_default();
        if let Some(close @ (']' | '}')) = rest.chars().next()
            && before.trim_ascii_end().ends_with(',')
        {
            return trailing_comma(close);
        }
        Error::invalid(format!("invalid JSON: {}", self.mismatch(wanted)))
    }

    #[cold]
    pub(super) fn mismatch(&self, wanted: &str) -> String {
        let found = match self.text.get(self.at..).unwrap_or_default() {
            "" => "the end of the text".to_owned(),
            rest => quote(rest),
        };
        format!("expected {wanted}, found {found}")
    }

    /// Moves to the next quote, backslash or control character, or to the end.
    #[inline(always)]
    fn skip_plain_run(&mut self) {
        let bytes = self.text.as_bytes();
        // Most values fit in two blocks, and then no branch depends on their length.
        while let Some(blocks) = bytes.get(self.at..self.at + 2 * BLOCK_BYTES) {
            let stops = stops_in_two_blocks(blocks);
            if stops != 0 {
                self.at += stops.trailing_zeros() as usize;
                return;
            }
            self.at += 2 * BLOCK_BYTES;
        }
        let Some(last) = bytes.last_chunk::<{ 2 * BLOCK_BYTES }>() else {
            self.at += self.rest().iter().take_while(|&&byte| !scan::is_string_stop(byte)).count();
            return;
        };
        let stops = stops_in_two_blocks(last);
        let passed = last.len() - (bytes.len() - self.at);
        self.at += ((u64::from(stops) | 1 << last.len()) >> passed).trailing_zeros() as usize;
    }

    /// Reads a string, and passes `take` the offsets of each plain run and the character of each
    /// escape.
    #[inline(always)]
    pub(super) fn string_parts(&mut self, mut take: impl FnMut(StringPart)) -> Result<(), Error> {
        self.expect(b'"', "a string in double quotes")?;
        loop {
            let start = self.at;
            self.skip_plain_run();
            take(StringPart::Run(start, self.at));
            match self.byte() {
                Some(b'"') => {
                    self.at += 1;
                    return Ok(());
                }
                Some(b'\\') => take(StringPart::Escaped(self.escape()?)),
                Some(_) => return Err(self.unexpected("a closing quote or an escape such as \\n")),
                None => return Err(self.unexpected("a closing quote")),
            }
        }
    }

    #[inline(always)]
    pub(crate) fn string(&mut self) -> Result<Cow<'a, str>, Error> {
        let start = self.at;
        if self.eat_literal(b"\"") {
            self.skip_plain_run();
            if self.eat_literal(b"\"") {
                return Ok(self.text[start + 1..self.at - 1].into());
            }
            self.at = start;
        }
        self.any_string()
    }

    /// Reads a string that may have spaces before it, or escapes in it.
    fn any_string(&mut self) -> Result<Cow<'a, str>, Error> {
        let (text, mut again) = (self.text, self.clone());
        let mut plain = Some("");
        self.string_parts(|part| match part {
            StringPart::Run(start, end) => plain = plain.map(|_| &text[start..end]),
            StringPart::Escaped(_) => plain = None,
        })?;
        if let Some(plain) = plain {
            return Ok(plain.into());
        }
        let mut string = String::with_capacity(self.at - again.at);
        again.string_parts(|part| match part {
            StringPart::Run(start, end) => string.push_str(&text[start..end]),
            StringPart::Escaped(character) => string.push(character),
        })?;
        Ok(string.into())
    }

    #[inline(always)]
    pub(crate) fn key(&mut self) -> Result<Cow<'a, str>, Error> {
        let key = self.string()?;
        self.expect(b':', "':'")?;
        Ok(key)
    }

    fn escape(&mut self) -> Result<char, Error> {
        let character = match self.rest().get(1) {
            Some(&byte @ (b'"' | b'\\' | b'/')) => char::from(byte),
            Some(b'b') => '\u{8}',
            Some(b'f') => '\u{c}',
            Some(b'n') => '\n',
            Some(b'r') => '\r',
            Some(b't') => '\t',
            _ => return self.unicode_escape(),
        };
        self.at += 2;
        Ok(character)
    }

    fn unicode_escape(&mut self) -> Result<char, Error> {
        let first = code_unit(self.rest()).ok_or_else(|| self.unexpected("a valid escape"))?;
        let units = [Some(first), code_unit(&self.rest()[6..])];
        match char::decode_utf16(units.into_iter().flatten()).next() {
            Some(Ok(character)) => {
                self.at += 6 * character.len_utf16();
                Ok(character)
            }
            _ => Err(self.unexpected("Unicode text, not half of a surrogate pair")),
        }
    }

    /// Reads a number, and tells whether it is written as an integer.
    #[inline(always)]
    pub(crate) fn number(&mut self) -> Result<(&'a str, bool), Error> {
        let start = self.at;
        self.eat_literal(b"-");
        if !self.eat_literal(b"0") {
            self.digits()?;
        }
        let integer_end = self.at;
        if self.eat_literal(b".") {
            self.digits()?;
        }
        if matches!(self.byte(), Some(b'e' | b'E')) {
            self.at += 1;
            self.at += usize::from(matches!(self.byte(), Some(b'+' | b'-')));
            self.digits()?;
        }
        Ok((&self.text[start..self.at], self.at == integer_end))
    }

    #[inline(always)]
    fn digits(&mut self) -> Result<(), Error> {
        let start = self.at;
        self.at += scan::count_digits(self.rest());
        if self.at > start { Ok(()) } else { Err(self.unexpected("a digit")) }
    }

    /// Steps into an array or an object. If it is empty, steps out again and returns false.
    pub(crate) fn enter(&mut self, close: u8, depth: usize) -> Result<bool, Error> {
        if depth >= MAX_DEPTH {
            return Err(Error::invalid(format!(
                "the record is nested more than {MAX_DEPTH} levels deep; flatten it"
            )));
        }
        self.at += 1;
        Ok(!self.eat(close))
    }

    /// Validates a value and skips it. `depth` is the number of arrays and objects around it.
    #[inline(always)]
    pub(crate) fn skip_value(&mut self, depth: usize) -> Result<(), Error> {
        match self.peek() {
            Some(b'"') => self.skip_string(),
            Some(b'-' | b'0'..=b'9') => self.number().map(drop),
            _ => self.skip_other_value(depth),
        }
    }

    fn skip_other_value(&mut self, depth: usize) -> Result<(), Error> {
        match self.peek() {
            Some(open @ (b'[' | b'{')) => {
                let close = if open == b'[' { b']' } else { b'}' };
                let mut has_more = self.enter(close, depth)?;
                while has_more {
                    if open == b'{' {
                        self.skip_string()?;
                        self.expect(b':', "':'")?;
                    }
                    self.skip_value(depth + 1)?;
                    has_more = self.has_more(close)?;
                }
                Ok(())
            }
            _ if self.eat_literal(b"true") || self.eat_literal(b"false") => Ok(()),
            _ if self.eat_literal(b"null") => Ok(()),
            _ => Err(self.unexpected("a value")),
        }
    }

    /// A string that nobody reads may hold half a surrogate pair, as truncated user agents do.
    #[inline(always)]
    fn skip_string(&mut self) -> Result<(), Error> {
        self.expect(b'"', "a string in double quotes")?;
        loop {
            self.skip_plain_run();
            match self.byte() {
                Some(b'\\') if code_unit(self.rest()).is_some() => self.at += 6,
                Some(b'\\') => drop(self.escape()?),
                _ if self.eat_literal(b"\"") => return Ok(()),
                _ => return Err(self.unexpected("a closing quote")),
            }
        }
    }
}

#[cold]
pub(super) fn trailing_comma(close: char) -> Error {
    Error::invalid(format!("invalid JSON: a trailing comma stands before '{close}'; remove it"))
}

pub(super) enum StringPart {
    Run(usize, usize),
    Escaped(char),
}

/// The value of the `\uXXXX` that `bytes` start with.
fn code_unit(bytes: &[u8]) -> Option<u16> {
    let digits = bytes.strip_prefix(b"\\u")?.get(..4)?;
    digits.iter().try_fold(0, |unit, &byte| Some(unit << 4 | char::from(byte).to_digit(16)? as u16))
}

/// A bit for each byte of the first two blocks that ends a string's plain text.
#[inline(always)]
fn stops_in_two_blocks(bytes: &[u8]) -> u32 {
    let (blocks, _) = bytes.as_chunks();
    scan::string_stops(&blocks[0]) | scan::string_stops(&blocks[1]) << BLOCK_BYTES
}

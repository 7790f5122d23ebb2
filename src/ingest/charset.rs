//! Bytes in some character set to UTF-8.

use std::borrow::Cow;

use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::compression::{GZIP_MAGIC, ZSTD_MAGIC};
use super::error::{Error, ErrorKind};
use super::formats::{Entries, Format};
use super::options::Options;

/// Stands for a byte that is not text, so that only a field that holds one is at fault.
/// Unicode sets this code point aside for such use inside a program.
pub(super) const BAD_BYTE: &str = "\u{ffff}";

/// The text of a piece of input, up to the first byte that is not text.
pub(super) struct Converted<'a> {
    pub(super) text: Cow<'a, str>,
    /// Bytes read. The rest is a cut character, to be offered again.
    pub(super) used: usize,
    pub(super) fault: Option<Error>,
}

pub(super) struct Transcoder {
    /// `None` for UTF-8, which needs no copy.
    decoder: Option<encoding_rs::Decoder>,
    mark_bytes: usize,
    /// Spreadsheets save tables in Windows-1252 without saying so.
    may_be_western: bool,
    /// Whether a byte that is not text becomes a [`BAD_BYTE`], in place of a fault.
    marks_bad_bytes: bool,
    pub(super) has_bad_bytes: bool,
}

impl Transcoder {
    /// Chooses by the byte-order mark in `head`, then by the declared character set.
    pub(super) fn new(head: &[u8], options: &Options, format: Format) -> Result<Self, Error> {
        let (declared, records) = (options.charset, &options.records);
        refuse_binary(head)?;
        let (encoding, mark_bytes) = match (Encoding::for_bom(head), declared) {
            (Some((marked, bytes)), _) => (Some(marked), bytes),
            (None, Some(declared)) => (Some(declared), 0),
            (None, None) => match unmarked_utf16(head) {
                // Only here may an item hold a raw NUL.
                Some(guess) if format.properties().entries == Entries::BareItems => {
                    return Err(Error::invalid(format!(
                        "the input looks like {0} without a byte-order mark; set charset to {0}, \
                         or to utf-8 if the items do hold NUL bytes",
                        guess.name()
                    )));
                }
                guess => (guess, 0),
            },
        };
        let foreign = encoding.filter(|&encoding| encoding != UTF_8);
        Ok(Self {
            decoder: foreign.map(Encoding::new_decoder_without_bom_handling),
            mark_bytes,
            may_be_western: encoding.is_none() && format.is_table(),
            marks_bad_bytes: records.skip_invalid || format.has_records(records),
            has_bad_bytes: false,
        })
    }

    /// Whether converting all of `body` may make a copy, of up to thrice the size.
    pub(super) fn may_copy(&self, body: &[u8]) -> bool {
        self.decoder.is_some()
            || (self.marks_bad_bytes && simdutf8::basic::from_utf8(body).is_err())
    }

    /// Converts the next piece of the input.
    pub(super) fn convert<'a>(&mut self, input: &'a [u8], last: bool) -> Converted<'a> {
        let mark_bytes = std::mem::take(&mut self.mark_bytes);
        let input = input.get(mark_bytes..).unwrap_or_default();
        let mut converted = match &mut self.decoder {
            Some(decoder) => transcode(decoder, input, last),
            None => validate(input, last),
        };
        if self.may_be_western {
            if converted.fault.is_some() && converted.text.is_ascii() && looks_western(input) {
                let decoder = WINDOWS_1252.new_decoder_without_bom_handling();
                converted = transcode(self.decoder.insert(decoder), input, last);
            }
            self.may_be_western = converted.text.is_ascii();
        }
        if converted.fault.is_some() && self.marks_bad_bytes {
            self.has_bad_bytes = true;
            self.may_be_western = false;
            converted = self.mark_bad_bytes(converted, input, last);
        }
        converted.used += mark_bytes;
        converted
    }

    /// Goes on from a conversion that stopped at a fault.
    #[cold]
    fn mark_bad_bytes(
        &mut self,
        so_far: Converted<'_>,
        input: &[u8],
        last: bool,
    ) -> Converted<'static> {
        let (mut text, mut used) = (so_far.text.into_owned(), so_far.used);
        text.reserve_exact(BAD_BYTE.len() * (input.len() - used + 4));
        if let Some(decoder) = &mut self.decoder {
            let mut result = DecoderResult::Malformed(1, 0);
            while result != DecoderResult::InputEmpty {
                if result != DecoderResult::OutputFull {
                    text.push_str(BAD_BYTE);
                }
                text.reserve(8);
                let read;
                (result, read) =
                    decoder.decode_to_string_without_replacement(&input[used..], &mut text, last);
                used += read;
            }
            return Converted { text: text.into(), used, fault: None };
        }
        for chunk in input[used..].utf8_chunks() {
            text.push_str(chunk.valid());
            used += chunk.valid().len();
            let bad = chunk.invalid();
            let is_cut = str::from_utf8(bad).is_err_and(|it| it.error_len().is_none());
            if !bad.is_empty() && (last || !is_cut || used + bad.len() < input.len()) {
                text.push_str(BAD_BYTE);
                used += bad.len();
            }
        }
        Converted { text: text.into(), used, fault: None }
    }
}

fn validate(input: &[u8], last: bool) -> Converted<'_> {
    let error = match simdutf8::compat::from_utf8(input) {
        Ok(text) => return Converted { text: text.into(), used: input.len(), fault: None },
        Err(error) => error,
    };
    let used = error.valid_up_to();
    let fault = (last || error.error_len().is_some()).then(|| {
        Error::invalid(format!(
            "byte 0x{:02X} is not valid UTF-8; if the text is in another character set, \
             set charset to it, such as windows-1252",
            input[used]
        ))
    });
    let text = simdutf8::basic::from_utf8(&input[..used]).unwrap_or_default();
    Converted { text: text.into(), used, fault }
}

fn transcode(decoder: &mut encoding_rs::Decoder, input: &[u8], last: bool) -> Converted<'static> {
    let capacity = decoder.max_utf8_buffer_length_without_replacement(input.len());
    let mut text = String::with_capacity(capacity.unwrap_or_default());
    let (result, used) = decoder.decode_to_string_without_replacement(input, &mut text, last);
    let fault = (result != DecoderResult::InputEmpty).then(|| {
        let name = decoder.encoding().name();
        Error::invalid(format!("the text is not valid {name}; check charset"))
    });
    Converted { text: text.into(), used, fault }
}

fn refuse_binary(head: &[u8]) -> Result<(), Error> {
    let detail = if head.starts_with(GZIP_MAGIC) {
        "the input is compressed with gzip; send it with Content-Encoding: gzip"
    } else if head.starts_with(ZSTD_MAGIC) {
        "the input is compressed with zstd; send it with Content-Encoding: zstd"
    } else if head.starts_with(b"PK\x03\x04") {
        "the input is a zip archive or a workbook; unpack it, or save it as CSV"
    } else if head.starts_with(b"\xff\xfe\0\0") || head.starts_with(b"\0\0\xfe\xff") {
        "the input is UTF-32; save it as UTF-8"
    } else {
        return Ok(());
    };
    Err(Error::new(ErrorKind::Invalid, detail))
}

/// Latin text in UTF-16 has a zero in every other byte.
fn unmarked_utf16(head: &[u8]) -> Option<&'static Encoding> {
    let (pairs, _) = head[..head.len().min(16)].as_chunks::<2>();
    let all = |zero: usize| pairs.iter().all(|pair| pair[zero] == 0 && pair[1 - zero] != 0);
    match pairs.len() {
        0 | 1 => None,
        _ if all(1) => Some(UTF_16LE),
        _ => all(0).then_some(UTF_16BE),
    }
}

/// Whether every byte above ASCII is at home in Western European text: an accent or
/// two inside a Latin word, or common punctuation. Other scripts make longer runs, and
/// Central European and Turkish text soon uses a byte that is left out here.
fn looks_western(input: &[u8]) -> bool {
    let is_letter = |byte: u8| byte >= 0xc0 && !b"\xd0\xdd\xde\xf0\xfd\xfe".contains(&byte);
    let is_sign = |byte: u8| {
        b"\x80\x85\x91\x92\x93\x94\x95\x96\x97\x99\xa0\xa7\xa9\xab\xae\xb0\xb5\xbb".contains(&byte)
    };
    let is_latin = |byte: Option<&u8>| byte.is_some_and(u8::is_ascii_alphabetic);
    let mut start = 0;
    input.chunk_by(|a, b| a.is_ascii() == b.is_ascii()).all(|run| {
        let (before, after) = (input[..start].last(), input.get(start + run.len()));
        start += run.len();
        match *run {
            [0..0x80, ..] => true,
            // A pound sign, unless it is the Ł of a Polish name.
            [0xa3] => !is_latin(after),
            [byte] => is_letter(byte) || is_sign(byte),
            [a, b] if is_letter(a) && is_letter(b) => is_latin(before) || is_latin(after),
            [a, b] => {
                [a, b].iter().all(|&byte| is_letter(byte) || is_sign(byte))
                    && str::from_utf8(run).is_err()
            }
            _ => false,
        }
    })
}

//! Converts bytes in some character set to UTF-8.

use std::borrow::Cow;

use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::compression::{GZIP_MAGIC, ZSTD_MAGIC};
use crate::ingest::diagnostics::{Error, diagnostic};
use crate::ingest::formats::{EntryKind, Format};
use crate::ingest::parameters::Options;
use crate::ingest::values::BAD_BYTE;

/// The text of a piece of input, up to the first byte that is not text.
pub(crate) struct Converted<'a> {
    pub(crate) text: Cow<'a, str>,
    /// The bytes read. The rest is an incomplete character, which the caller must pass again.
    pub(crate) used: usize,
    pub(crate) error: Option<Error>,
}

pub(crate) struct Transcoder {
    /// `None` for UTF-8, which needs no copy.
    decoder: Option<encoding_rs::Decoder>,
    mark_bytes: usize,
    /// Spreadsheets save tables in Windows-1252 without saying so.
    may_be_windows_1252: bool,
    /// Whether a byte that is not text becomes a [`BAD_BYTE`] instead of an error.
    marks_bad_bytes: bool,
    pub(crate) has_bad_bytes: bool,
}

impl Transcoder {
    /// Chooses by the byte-order mark in `head`, then by the declared character set.
    pub(crate) fn new(head: &[u8], options: &Options, format: Format) -> Result<Self, Error> {
        let records = &options.records;
        reject_binary(head)?;
        let (encoding, mark_bytes) = match (Encoding::for_bom(head), options.charset) {
            (Some((marked, bytes)), _) => (Some(marked), bytes),
            (None, Some(declared)) => (Some(declared), 0),
            (None, None) => match unmarked_utf16(head) {
                // Only a bare item can hold a raw NUL, so only here is the guess in doubt.
                Some(guess) if format.properties().entries == EntryKind::BareItems => {
                    return Err(Error::invalid(diagnostic!(
                        "the input looks like {} without a byte-order mark; set `charset` to {}, \
                         or to utf-8 if the items do hold NUL bytes",
                        guess.name(),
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
            may_be_windows_1252: encoding.is_none() && format.is_table(),
            marks_bad_bytes: records.skip_invalid || format.has_records(records),
            has_bad_bytes: false,
        })
    }

    /// Whether converting all of `body` may make a copy, of up to three times its size.
    pub(crate) fn may_copy(&self, body: &[u8]) -> bool {
        self.decoder.is_some()
            || (self.marks_bad_bytes && simdutf8::basic::from_utf8(body).is_err())
    }

    /// Converts the next piece of the input.
    pub(crate) fn convert<'a>(&mut self, input: &'a [u8], is_last: bool) -> Converted<'a> {
        let mark_bytes = std::mem::take(&mut self.mark_bytes);
        let input = input.get(mark_bytes..).unwrap_or_default();
        let mut converted = match &mut self.decoder {
            Some(decoder) => transcode(decoder, input, is_last),
            None => validate(input, is_last),
        };
        if self.may_be_windows_1252 {
            if converted.error.is_some() && converted.text.is_ascii() && looks_western(input) {
                let decoder = WINDOWS_1252.new_decoder_without_bom_handling();
                converted = transcode(self.decoder.insert(decoder), input, is_last);
            }
            self.may_be_windows_1252 = converted.text.is_ascii();
        }
        if converted.error.is_some() && self.marks_bad_bytes {
            self.has_bad_bytes = true;
            self.may_be_windows_1252 = false;
            converted = self.mark_bad_bytes(converted, input, is_last);
        }
        converted.used += mark_bytes;
        converted
    }

    /// Continues a conversion that stopped at an error.
    #[cold]
    fn mark_bad_bytes(
        &mut self,
        so_far: Converted<'_>,
        input: &[u8],
        is_last: bool,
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
                (result, read) = decoder.decode_to_string_without_replacement(
                    &input[used..],
                    &mut text,
                    is_last,
                );
                used += read;
            }
            return Converted { text: text.into(), used, error: None };
        }
        for chunk in input[used..].utf8_chunks() {
            text.push_str(chunk.valid());
            used += chunk.valid().len();
            let bad = chunk.invalid();
            let is_cut = str::from_utf8(bad).is_err_and(|it| it.error_len().is_none());
            if !bad.is_empty() && (is_last || !is_cut || used + bad.len() < input.len()) {
                text.push_str(BAD_BYTE);
                used += bad.len();
            }
        }
        Converted { text: text.into(), used, error: None }
    }
}

fn validate(input: &[u8], is_last: bool) -> Converted<'_> {
    let error = match simdutf8::compat::from_utf8(input) {
        Ok(text) => return Converted { text: text.into(), used: input.len(), error: None },
        Err(error) => error,
    };
    let used = error.valid_up_to();
    let error = (is_last || error.error_len().is_some()).then(|| {
        Error::invalid(diagnostic!(
            "byte {} is not valid UTF-8; if the text is in another character set, \
             set `charset` to it, such as windows-1252",
            format!("0x{:02X}", input[used])
        ))
    });
    let text = simdutf8::basic::from_utf8(&input[..used]).unwrap_or_default();
    Converted { text: text.into(), used, error }
}

fn transcode(
    decoder: &mut encoding_rs::Decoder,
    input: &[u8],
    is_last: bool,
) -> Converted<'static> {
    let capacity = decoder.max_utf8_buffer_length_without_replacement(input.len());
    let mut text = String::with_capacity(capacity.unwrap_or_default());
    let (result, used) = decoder.decode_to_string_without_replacement(input, &mut text, is_last);
    let error = (result != DecoderResult::InputEmpty).then(|| {
        let name = decoder.encoding().name();
        Error::invalid(diagnostic!("the text is not valid {}; check `charset`", name))
    });
    Converted { text: text.into(), used, error }
}

fn reject_binary(head: &[u8]) -> Result<(), Error> {
    let detail = if head.starts_with(GZIP_MAGIC) {
        "the input is still compressed; undo that, or in a request say Content-Encoding: gzip"
    } else if head.starts_with(ZSTD_MAGIC) {
        "the input is still compressed; undo that, or in a request say Content-Encoding: zstd"
    } else if [&b"\xfd7zXZ\0"[..], b"\x04\x22\x4d\x18"].iter().any(|it| head.starts_with(it))
        || (head.starts_with(b"BZh") && head.get(4..10) == Some(b"1AY&SY"))
    {
        "the input is compressed with xz, lz4 or bzip2; undo that, as in xzcat FILE | topkd ..."
    } else if head.starts_with(b"PK\x03\x04") {
        "the input is a zip archive or a workbook; unpack it, or save it as CSV"
    } else if head.starts_with(b"\xff\xfe\0\0") || head.starts_with(b"\0\0\xfe\xff") {
        "the input is UTF-32; save it as UTF-8"
    } else {
        return Ok(());
    };
    Err(Error::invalid(detail))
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

/// Whether every byte above ASCII is usual in Western European text: an accent or two inside a
/// Latin word, or common punctuation. Other scripts make longer runs, and Central European and
/// Turkish text soon uses a byte that is left out here.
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

//! gzip, zlib and zstd, within a size limit and a memory budget.

use std::io::{self, BufRead, Read};

use flate2::bufread::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};

use crate::ingest::diagnostics::{Error, ErrorKind, quote};

pub(crate) const GZIP_MAGIC: &[u8] = &[0x1f, 0x8b];
pub(crate) const ZSTD_MAGIC: &[u8] = &[0x28, 0xb5, 0x2f, 0xfd];

/// RFC 9659 caps the window of the zstd content coding at 8 MiB.
const ZSTD_BODY_WINDOW_LOG: u32 = 23;
/// Upper estimates of each library's memory, besides a zstd window.
const GZIP_STATE_BYTES: usize = 256 << 10;
const ZSTD_STATE_BYTES: usize = 640 << 10;

/// Undoes a `Content-Encoding`. `reserve` is asked before each growth in memory.
pub(crate) fn decompress(
    body: &[u8],
    content_encoding: &str,
    limit: usize,
    reserve: &mut dyn FnMut(usize) -> bool,
) -> Result<Vec<u8>, Error> {
    let name = content_encoding.trim().to_ascii_lowercase();
    let corrupt = |error: io::Error| {
        if error.to_string().contains("too much memory") {
            return Error::invalid("the zstd window is over 8 MiB; compress at level 19 or lower");
        }
        Error::invalid(format!(
            "the body is not valid {name} ({error}); check Content-Encoding, \
             and with curl use --data-binary"
        ))
    };
    let (mut reader, state_bytes): (Box<dyn Read>, usize) = match name.as_str() {
        "" | "identity" => (Box::new(body), 0),
        "gzip" | "x-gzip" => (Box::new(MultiGzDecoder::new(body)), GZIP_STATE_BYTES),
        "deflate" | "zlib" if has_zlib_header(body) => {
            (Box::new(SingleStream(ZlibDecoder::new(body), ZlibDecoder::get_mut)), GZIP_STATE_BYTES)
        }
        // RFC 9110 notes that some senders leave the zlib wrapper out.
        "deflate" | "zlib" => (
            Box::new(SingleStream(DeflateDecoder::new(body), DeflateDecoder::get_mut)),
            GZIP_STATE_BYTES,
        ),
        "zstd" => {
            let mut decoder = zstd::Decoder::with_buffer(body).map_err(corrupt)?;
            decoder.window_log_max(ZSTD_BODY_WINDOW_LOG).map_err(corrupt)?;
            (Box::new(decoder), ZSTD_STATE_BYTES + zstd_window_bytes(body))
        }
        _ => {
            let given = quote(content_encoding);
            let detail =
                format!("Content-Encoding {given} is not supported; use gzip, deflate or zstd");
            return Err(Error::new(ErrorKind::Unsupported, detail));
        }
    };
    let mut grow = |bytes: usize| {
        let detail = "there is no memory free to decompress the body; retry, or send less at once";
        reserve(bytes).then_some(()).ok_or_else(|| Error::new(ErrorKind::OverBudget, detail))
    };
    grow(state_bytes)?;

    let mut output = Vec::new();
    let mut filled = 0;
    loop {
        if filled == output.len() {
            // One byte past the limit tells a body of exactly that size from a larger one.
            let wanted = (2 * filled).max(body.len()).max(4096).min(limit.saturating_add(1));
            grow(wanted - filled)?;
            output.reserve_exact(wanted - filled);
            output.resize(wanted, 0);
        }
        match reader.read(&mut output[filled..]).map_err(corrupt)? {
            0 => break,
            read => filled += read,
        }
        if filled > limit {
            let detail =
                format!("the body decompresses to more than {limit} bytes; send smaller batches");
            return Err(Error::new(ErrorKind::TooLarge, detail));
        }
    }
    output.truncate(filled);
    Ok(output)
}

/// A decoder that stops after one stream, and a function that gives its input. Anything but padding
/// after that stream is an error, or it would be lost silently.
struct SingleStream<D, R>(D, fn(&mut D) -> &mut R);

impl<D: Read, R: BufRead> Read for SingleStream<D, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.0.read(buffer)?;
        if read == 0 && !buffer.is_empty() {
            for byte in self.1(&mut self.0).bytes() {
                if !matches!(byte?, 0 | b' ' | b'\t' | b'\r' | b'\n') {
                    return Err(io::Error::other("more data follows the end of the stream"));
                }
            }
        }
        Ok(read)
    }
}

/// A lone frame that states its size needs no more window than that.
fn zstd_window_bytes(body: &[u8]) -> usize {
    let max = 1 << ZSTD_BODY_WINDOW_LOG;
    let is_lone = zstd::zstd_safe::find_frame_compressed_size(body) == Ok(body.len());
    match zstd::zstd_safe::get_frame_content_size(body) {
        Ok(Some(size)) if is_lone => size.min(max as u64) as usize,
        _ => max,
    }
}

/// The method is 8, and the first two bytes are a multiple of 31 (RFC 1950).
fn has_zlib_header(head: &[u8]) -> bool {
    head.first_chunk().is_some_and(|&it| it[0] & 0x8f == 8 && u16::from_be_bytes(it) % 31 == 0)
}

/// The `Content-Encoding` whose magic bytes start `head`.
pub(crate) fn encoding_of(head: &[u8]) -> Option<&'static str> {
    match head {
        _ if head.starts_with(GZIP_MAGIC) => Some("gzip"),
        _ if head.starts_with(ZSTD_MAGIC) => Some("zstd"),
        // pzstd starts its files with a skippable frame.
        [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some("zstd"),
        // Other zlib headers could be the start of a text.
        [0x78, 0x01 | 0x9c, ..] | [0x78, 0xda, ..0x80 | 0xc0.., ..] => Some("deflate"),
        _ => None,
    }
}

/// Decompresses a stream in the encoding that [`encoding_of`] found, if any.
pub(crate) fn decoder<'a>(
    encoding: Option<&str>,
    stream: impl BufRead + Send + 'a,
) -> io::Result<Box<dyn Read + Send + 'a>> {
    Ok(match encoding {
        Some("gzip") => Box::new(MultiGzDecoder::new(stream)),
        Some("zstd") => Box::new(zstd::Decoder::with_buffer(stream)?),
        Some(_) => Box::new(SingleStream(ZlibDecoder::new(stream), ZlibDecoder::get_mut)),
        None => Box::new(stream),
    })
}

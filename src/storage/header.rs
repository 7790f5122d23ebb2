//! The header that every stored file starts with, and why a file cannot be used.

use std::io::{self, Read};

use crate::sketch::{StoredFormat, UnknownFormat};

#[derive(Debug, thiserror::Error)]
pub(crate) enum FileError {
    #[error("it is damaged: {0}")]
    Damaged(String),
    #[error(transparent)]
    Newer(#[from] UnknownFormat),
    #[error(transparent)]
    Io(io::Error),
    #[error(transparent)]
    Rejected(#[from] crate::error::Error),
}

impl From<io::Error> for FileError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::UnexpectedEof => Self::Damaged("it ends too early".into()),
            _ => Self::Io(error),
        }
    }
}

/// Eight bytes of magic, the format, `words` and a checksum of them all.
pub(super) fn encode(magic: &[u8; 8], format: StoredFormat, words: &[u64]) -> Vec<u8> {
    let mut bytes = [&magic[..], &u32::from(format).to_le_bytes()].concat();
    bytes.extend(words.iter().flat_map(|word| word.to_le_bytes()));
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes
}

pub(super) fn decode<const N: usize>(
    magic: &[u8; 8],
    from: &mut impl Read,
) -> Result<(StoredFormat, [u64; N]), FileError> {
    if take(from)? != *magic {
        return Err(FileError::Damaged(format!(
            "it does not start with \"{}\"",
            magic.escape_ascii()
        )));
    }
    // A newer header may have another layout, so its checksum cannot be tested.
    let format = StoredFormat::try_from(u32::from_le_bytes(take(from)?))?;
    let mut words = [0; N];
    for word in &mut words {
        *word = u64::from_le_bytes(take(from)?);
    }
    if !encode(magic, format, &words).ends_with(&take::<4>(from)?) {
        return Err(FileError::Damaged("its header fails the checksum".into()));
    }
    Ok((format, words))
}

pub(super) fn take<const N: usize>(from: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    from.read_exact(&mut bytes)?;
    Ok(bytes)
}

/// Reads up to `length` bytes. It allocates for the bytes that are there, as `length` may be wrong.
pub(super) fn take_up_to(from: &mut impl Read, length: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(length.min(1 << 20) as usize);
    from.take(length).read_to_end(&mut bytes)?;
    Ok(bytes)
}

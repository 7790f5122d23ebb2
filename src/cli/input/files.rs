//! Expands paths into the files to read, with the oldest of each log first.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::cli::error::Error;
use crate::ingest;

fn is_stdin(path: &Path) -> bool {
    path.as_os_str() == "-"
}

pub(super) fn cannot_open(path: &Path, cause: io::Error) -> Error {
    Error::other(format!("cannot open {}: {cause}", path.display()))
}

pub(super) fn open(path: &Path) -> Result<Box<dyn Read + Send>, Error> {
    if is_stdin(path) {
        return Ok(Box::new(io::stdin()));
    }
    Ok(Box::new(File::open(path).map_err(|cause| cannot_open(path, cause))?))
}

/// The size of all the files, unless one is a pipe.
pub(super) fn total_bytes(files: &[PathBuf]) -> Option<u64> {
    files.iter().map(|path| Some(path.metadata().ok().filter(|it| it.is_file())?.len())).sum()
}

/// Replaces each directory by the files under it. A file that is named twice is listed once.
pub(super) fn expand(paths: &[PathBuf], except: Option<&Path>) -> Result<Vec<PathBuf>, Error> {
    let mut seen: HashSet<_> = except.and_then(|it| it.canonicalize().ok()).into_iter().collect();
    let mut files = Vec::new();
    let mut waiting: Vec<_> = paths.iter().rev().cloned().collect();
    while let Some(path) = waiting.pop() {
        let unreadable = |cause| cannot_open(&path, cause);
        let is_directory = !is_stdin(&path) && fs::metadata(&path).map_err(unreadable)?.is_dir();
        if !seen.insert(path.canonicalize().unwrap_or_else(|_| path.clone())) {
            continue;
        }
        if !is_directory {
            files.push(path);
            continue;
        }
        let entries =
            fs::read_dir(&path).and_then(|it| it.map(|entry| Ok(entry?.path())).collect());
        let mut entries: Vec<PathBuf> = entries.map_err(unreadable)?;
        entries.retain(|it| !name(it).starts_with('.') && (it.is_file() || it.is_dir()));
        entries.sort_by_cached_key(|it| Reverse(age_order(it)));
        waiting.extend(entries);
    }
    if files.is_empty() {
        return Err(Error::other("there is no file to read"));
    }
    Ok(files)
}

/// The start of a file, decompressed. It is empty if the file cannot be read.
pub(super) fn first_bytes(path: &Path) -> Vec<u8> {
    File::open(path).and_then(ingest::first_bytes).unwrap_or_default()
}

/// Removes and returns each compressed file whose original is listed too, as it is after `gzip -k`
/// or while gzip is at work.
pub(super) fn take_compressed_copies(files: &mut Vec<PathBuf>) -> Vec<PathBuf> {
    let listed: HashSet<_> = files.iter().cloned().collect();
    let is_copy = |path: &mut PathBuf| {
        let original = path.with_extension("");
        path.extension().is_some_and(|it| it == "gz" || it == "zst")
            && listed.contains(&original)
            && first_bytes(&original).starts_with(&first_bytes(path))
    };
    files.extract_if(.., is_copy).collect()
}

fn name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into()
}

/// Splits a file's name into the name of the log and the serial number or date that rotation added.
fn split_rotation(name: &str) -> (&str, &str) {
    let name = [".gz", ".zst"].iter().find_map(|it| name.strip_suffix(it)).unwrap_or(name);
    let log = name.trim_end_matches(|it: char| it.is_ascii_digit() || ".-_".contains(it));
    let suffix = &name[log.len()..];
    if suffix.starts_with(['.', '-']) { (log, &suffix[1..]) } else { (name, "") }
}

/// Puts `a.log.2.gz` before `a.log.1`, an earlier date before a later one, and `a.log` last.
fn age_order(path: &Path) -> (String, bool, Reverse<u32>, String) {
    let name = name(path);
    let (log, suffix) = split_rotation(&name);
    let serial = suffix.parse().ok().filter(|_| suffix.len() <= 3 && log.contains("log"));
    (log.into(), suffix.is_empty(), Reverse(serial.unwrap_or(0)), name.clone())
}

/// Whether a file cannot be followed: it is a pipe, is compressed, or is the rotated form of another.
pub(super) fn is_finished(path: &Path, among: &[PathBuf]) -> bool {
    let name = name(path);
    let (log, suffix) = split_rotation(&name);
    !path.is_file()
        || name.ends_with(".gz")
        || name.ends_with(".zst")
        || (!suffix.is_empty() && among.contains(&path.with_file_name(log)))
}

/// Whether a plain file was written to so recently that its last line may be only half there.
pub(super) fn may_be_growing(path: &Path) -> bool {
    let age =
        path.metadata().and_then(|it| it.modified()).map(|it| it.elapsed().unwrap_or_default());
    !is_finished(path, &[]) && age.is_ok_and(|age| age < Duration::from_secs(60))
}

/// Whether a file is a rotated form of `log` that a slow writer could add to.
pub(super) fn is_plain_rotation(path: &Path, log: &Path) -> bool {
    let name = name(path);
    path != log && path.with_file_name(split_rotation(&name).0) == log && !is_finished(path, &[])
}

/// The rotated forms of `log` that lie beside it and are not compressed, oldest first.
pub(super) fn plain_rotations(log: &Path) -> Vec<PathBuf> {
    plain_rotations_beside(log).remove(log).unwrap_or_default()
}

/// The same for every log in the directory of `file`.
fn plain_rotations_beside(file: &Path) -> HashMap<PathBuf, Vec<PathBuf>> {
    let entries = fs::read_dir(file.with_file_name(".")).into_iter().flatten().flatten();
    let mut paths: Vec<_> = entries.map(|entry| file.with_file_name(entry.file_name())).collect();
    paths.sort_by_cached_key(|path| age_order(path));
    let mut by_log: HashMap<_, Vec<_>> = HashMap::new();
    for path in paths {
        let log = path.with_file_name(split_rotation(&name(&path)).0);
        if is_plain_rotation(&path, &log) {
            by_log.entry(log).or_default().push(path);
        }
    }
    by_log
}

/// Puts before each log its rotated files that are not listed, from the oldest that an earlier run
/// has read. Their ends, or the whole of them, would otherwise never be read.
pub(super) fn with_rotations(files: &[PathBuf], was_read: impl Fn(&Path) -> bool) -> Vec<PathBuf> {
    let listed: HashSet<_> = files.iter().filter_map(|file| file.canonicalize().ok()).collect();
    let is_unlisted = |path: &PathBuf| path.canonicalize().is_ok_and(|it| !listed.contains(&it));
    let (mut by_directory, mut all) = (HashMap::new(), Vec::new());
    for log in files {
        let by_log =
            by_directory.entry(log.parent()).or_insert_with(|| plain_rotations_beside(log));
        let rotations = by_log.remove(log).unwrap_or_default();
        if rotations.iter().any(is_unlisted) {
            all.extend(rotations.into_iter().skip_while(|it| !was_read(it)).filter(is_unlisted));
        }
        all.push(log.clone());
    }
    all
}

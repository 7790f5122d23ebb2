//! Reads the intact parts of a data directory or a backup, and names what is lost.
//!
//! It changes nothing. Every sketch that is kept is as it really was at some moment, so its
//! bounds hold for that moment.

use std::collections::{BTreeMap, HashSet};
use std::fs::{File, TryLockError};
use std::io;
use std::path::Path;

use bytes::Bytes;

use super::archive::{self, Cursor, NAME_KEY, Section};
use super::disk::{Disk, ReadOnly};
use super::header::FileError;
use super::recovery::{self, SNAPSHOT};
use super::segment;
use crate::ingest::quote;
use crate::registry::{Environment, Registry};

/// What a check found.
pub(crate) struct Report {
    /// The sketches that can be kept.
    pub(crate) registry: std::sync::Arc<Registry>,
    /// A sentence for each problem. It is empty if everything is intact.
    pub(crate) problems: Vec<String>,
}

pub(crate) fn check(path: &Path) -> Result<Report, FileError> {
    let fresh = || Report::new(usize::MAX / 4);
    if !path.is_dir() {
        let mut report = fresh();
        report.read_archive(&std::fs::read(path)?.into())?;
        return Ok(report);
    }
    let lock = File::open(path.join("lock"));
    if let Ok(Err(TryLockError::WouldBlock)) = lock.as_ref().map(File::try_lock_shared) {
        return Err(
            io::Error::other("a running topkd is using it; stop that, or check a backup").into()
        );
    }
    let disk = ReadOnly(path.into());
    if !disk.list()?.iter().any(|name| name == SNAPSHOT || segment::generation_of(name).is_some()) {
        return Err(io::Error::other(
            "it has no snapshot and no log, so it is not a data directory",
        )
        .into());
    }
    // The directory is intact exactly if the server would start on it.
    let mut report = fresh();
    let Err(error) = recovery::recover(&disk, &report.registry) else { return Ok(report) };
    if let FileError::Newer(_) | FileError::Io(_) = error.cause {
        return Err(error.cause);
    }
    report = fresh();
    report.problems.push(format!("{}: {}", error.path.display(), error.cause));
    report.read_directory(&disk)?;
    Ok(report)
}

/// The name that a record starts with. In a damaged record it may be wrong.
fn name_in(mut record: &[u8]) -> Option<&str> {
    record.split_off_first().filter(|&&key| key == NAME_KEY)?;
    let length = prost::decode_length_delimiter(&mut record).ok()?;
    str::from_utf8(record.get(..length)?).ok().filter(|name| (1..=200).contains(&name.len()))
}

impl Report {
    pub(super) fn new(max_memory: usize) -> Self {
        Self { registry: Registry::new(Environment::offline(max_memory)), problems: Vec::new() }
    }

    /// Returns the archive's cursor, and whether every sketch that it had is here.
    pub(super) fn read_archive(
        &mut self,
        file: &Bytes,
    ) -> Result<(Option<Cursor>, bool), FileError> {
        let cursor = match archive::decode_header(file) {
            Err(FileError::Damaged(cause)) => {
                self.problems.push(format!("the header is damaged: {cause}"));
                None
            }
            cursor => Some(cursor?),
        };
        let problems_before = self.problems.len();
        for section in archive::salvage(file) {
            let (record, cause) = match section {
                Section::Record(record) => match self.registry.load(record.clone()) {
                    Ok(_) => continue,
                    Err(error) => (record, error.detail),
                },
                Section::Damaged(bytes) => {
                    (bytes.clone(), format!("{} bytes are damaged", bytes.len()))
                }
                Section::BadEnd => {
                    self.problems.push(
                        "the file is cut or its count is off, so further sketches may be lost"
                            .into(),
                    );
                    continue;
                }
            };
            let name = name_in(&record).map_or("whose name cannot be read".into(), quote);
            self.problems.push(format!("lost the sketch {name}: {cause}"));
        }
        Ok((cursor, self.problems.len() == problems_before))
    }

    pub(super) fn read_directory(&mut self, disk: &dyn Disk) -> Result<(), FileError> {
        let read = |name: &str| {
            let mut bytes = Vec::new();
            disk.open(name)?.read_to_end(&mut bytes).map(|_| Bytes::from(bytes))
        };
        let mut names = disk.list()?;
        names.sort_unstable();
        let (cursor, has_every_sketch) = match names.iter().any(|name| name == SNAPSHOT) {
            true => self.read_archive(&read(SNAPSHOT)?)?,
            false => (None, names.contains(&segment::file_name(1))),
        };
        let first_generation = cursor.map_or(0, |it| it.generation);
        let mut commands = BTreeMap::new();
        let mut durable = 0;
        let mut first = cursor.map(|it| it.next_sequence);
        for name in
            names.iter().filter(|name| segment::generation_of(name) >= Some(first_generation))
        {
            let log = segment::salvage(&read(name)?)?;
            // A later file voids the commands of earlier ones from its first number on.
            if let Some(void_from) = log.first_sequence.or(log.commands.first().map(|it| it.0)) {
                commands.split_off(&void_from);
                first.get_or_insert(void_from);
            }
            durable = durable.max(log.durable);
            for (number, record, is_whole) in log.commands {
                commands.insert(number, (record, is_whole));
            }
        }
        self.replay(&commands, first.unwrap_or(1), durable, has_every_sketch);
        Ok(())
    }

    /// A sketch's replay stops at its first lost command. If a lost command's name cannot be read,
    /// the whole replay stops there.
    fn replay(
        &mut self,
        commands: &BTreeMap<u64, (Bytes, bool)>,
        first: u64,
        durable: u64,
        has_every_sketch: bool,
    ) {
        let mut stopped = HashSet::new();
        for number in first..u64::MAX {
            let command = commands.get(&number);
            if number > durable && command.is_none_or(|(_, is_whole)| !is_whole) {
                return;
            }
            let Some(((record, is_whole), name)) =
                command.and_then(|it| Some((it, name_in(&it.0)?)))
            else {
                self.problems.push(format!("lost command {number}, and with it all later ones: every sketch is as it was before that"));
                return;
            };
            if stopped.contains(name) {
                continue;
            }
            let problem = if !has_every_sketch && !self.registry.contains(name) {
                format!(
                    "lost the sketch {}: the log has its later writes, but its earlier state may be among the lost",
                    quote(name)
                )
            } else if !is_whole || self.registry.replay(number, record.clone()).is_err() {
                format!(
                    "lost command {number}: the sketch {} is as it was before that, unless the damage is in that name",
                    quote(name)
                )
            } else {
                continue;
            };
            self.problems.push(problem);
            stopped.insert(name);
        }
    }
}

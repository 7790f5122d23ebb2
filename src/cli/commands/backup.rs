//! `topkd backup`: saves the sketches of a live server, one at a time.

use std::io::{self, Write};
use std::path::PathBuf;

use super::list::names;
use crate::cli::archive::write_archive;
use crate::cli::connection::{Connection, ConnectionArgs};
use crate::cli::error::Error;
use crate::error::Code;
use crate::transport::sketch_path;

#[derive(clap::Args)]
pub(crate) struct BackupArgs {
    /// The file to write; it appears only when complete
    file: PathBuf,
    #[command(flatten)]
    connection: ConnectionArgs,
}

pub(crate) fn run(args: BackupArgs) -> Result<(), Error> {
    let connection = Connection::new(&args.connection)?;
    let saved = write_archive(&args.file, |push| {
        names(&connection)?.iter().try_for_each(|name| {
            match connection.get(&format!("{}/backup", sketch_path(name))) {
                Ok(record) => push(record.into()),
                // The sketch was dropped after it was listed.
                Err(Error::Rejected(problem)) if problem.code == Code::SketchNotFound.name() => {
                    Ok(())
                }
                Err(error) => Err(error),
            }
        })
    })?;
    Ok(writeln!(io::stdout(), "sketches saved: {saved}")?)
}

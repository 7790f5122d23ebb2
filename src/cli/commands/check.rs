//! `topkd check`: looks for damage in a data directory or a backup, with no server.

use std::io::{self, Write};
use std::path::PathBuf;

use crate::cli::archive::write_archive;
use crate::cli::error::Error;
use crate::cli::output::terminal::printable;
use crate::limits::Pool;
use crate::storage::salvage;

#[derive(clap::Args)]
pub(crate) struct CheckArgs {
    /// A data directory that no server is using, or a backup
    path: PathBuf,
    /// Write the sketches that are whole to this new backup file
    #[arg(long, value_name = "FILE")]
    salvage: Option<PathBuf>,
}

pub(crate) fn run(args: CheckArgs) -> Result<(), Error> {
    let path = args.path.display();
    if let Some(file) = args.salvage.as_ref().filter(|file| file.exists()) {
        return Err(Error::other(format!("{} exists; salvage to a new file", file.display())));
    }
    let report = salvage::check(&args.path)
        .map_err(|cause| Error::other(format!("cannot check {path}: {cause}")))?;
    let mut out = io::stdout();
    for damage in &report.problems {
        writeln!(out, "{}", printable(damage))?;
    }
    writeln!(out, "sketches whole: {}", report.registry.budget().used(Pool::Sketches))?;
    let remedy = match &args.salvage {
        Some(file) => {
            let saved = write_archive(file, |push| {
                Ok(report
                    .registry
                    .save(|record| push(record.to_vec().into()).map_err(io::Error::other))?)
            })?;
            writeln!(out, "sketches saved: {saved}")?;
            format!("`topkd restore {}` puts back what is whole", file.display())
        }
        None => "--salvage FILE saves what is whole".into(),
    };
    if report.problems.is_empty() {
        Ok(())
    } else {
        Err(Error::other(format!("{path} is damaged; {remedy}")))
    }
}

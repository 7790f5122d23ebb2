//! `topkd health`: a readiness check that needs no curl in the container.

use std::io::{self, Write};

use crate::cli::connection::{Connection, ConnectionArgs};
use crate::cli::error::Error;

#[derive(clap::Args)]
#[command(mut_arg("retry_for", |arg| arg.default_value("0")))]
pub(crate) struct HealthArgs {
    #[command(flatten)]
    connection: ConnectionArgs,
}

pub(crate) fn run(args: HealthArgs) -> Result<(), Error> {
    Connection::new(&args.connection)?.get("/readyz")?;
    Ok(writeln!(io::stdout(), "ready")?)
}

//! `topkd health`: a readiness check that needs no curl in the container.

use std::io::{self, Write};

use super::connection::{Connection, ConnectionArgs};
use super::error::Error;

#[derive(clap::Args)]
#[command(mut_arg("retry_for", |arg| arg.default_value("0")))]
pub(super) struct HealthArgs {
    #[command(flatten)]
    connection: ConnectionArgs,
}

pub(super) fn run(args: HealthArgs) -> Result<(), Error> {
    Connection::new(&args.connection)?.get("/readyz")?;
    Ok(writeln!(io::stdout(), "ready")?)
}

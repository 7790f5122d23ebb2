//! `topkd health`: a readiness check that needs no curl in the container.

use std::io::{self, Write};

use super::client::{Client, ClientArgs};
use super::error::Error;

#[derive(clap::Args)]
#[command(mut_arg("retry_for", |arg| arg.default_value("0")))]
pub(super) struct HealthArgs {
    #[command(flatten)]
    client: ClientArgs,
}

pub(super) fn run(args: HealthArgs) -> Result<(), Error> {
    Client::new(&args.client)?.get("/readyz")?;
    Ok(writeln!(io::stdout(), "ready")?)
}

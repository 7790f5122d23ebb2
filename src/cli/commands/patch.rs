//! `topkd patch`: changes a sketch's spec and keeps its counts.

use std::io::{self, Write};

use ureq::http::Method;

use crate::cli::connection::{Connection, ConnectionArgs};
use crate::cli::error::Error;
use crate::cli::output::terminal;
use crate::transport::{JSON, sketch_path};

#[derive(clap::Args)]
pub(crate) struct PatchArgs {
    /// The sketch
    sketch: String,
    /// New values of capacity, metrics, ttl or unit, such as {"capacity": 4096, "ttl": null}
    #[arg(value_name = "JSON")]
    changes: String,
    #[command(flatten)]
    connection: ConnectionArgs,
}

pub(crate) fn run(args: PatchArgs) -> Result<(), Error> {
    let path = sketch_path(&args.sketch);
    let connection = Connection::new(&args.connection)?;
    let sketch = connection.send(Method::PATCH, &path, &[JSON], args.changes.as_bytes())?;
    Ok(io::stdout().write_all(terminal::json_line(&sketch).as_bytes())?)
}

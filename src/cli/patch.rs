//! `topkd patch`: changes a sketch's spec and keeps its counts.

use std::io::{self, Write};

use super::client::{self, Client, ClientArgs};
use super::error::Error;
use super::terminal;

#[derive(clap::Args)]
pub(super) struct PatchArgs {
    /// The sketch
    sketch: String,
    /// New values of capacity, metrics, ttl or unit, such as {"capacity": 4096, "ttl": null}
    #[arg(value_name = "JSON")]
    changes: String,
    #[command(flatten)]
    client: ClientArgs,
}

pub(super) fn run(args: PatchArgs) -> Result<(), Error> {
    let path = client::sketch_path(&args.sketch);
    let sketch = Client::new(&args.client)?.patch(&path, args.changes.as_bytes())?;
    Ok(io::stdout().write_all(terminal::json_line(&sketch).as_bytes())?)
}

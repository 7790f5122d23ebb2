//! `topkd query`: the counts of some items, with their intervals.

use std::io::{self, Write};

use ureq::http::Method;

use super::read_flags::ReadArgs;
use crate::cli::connection::Connection;
use crate::cli::error::Error;
use crate::transport::{JSON, sketch_path};

#[derive(clap::Args)]
pub(crate) struct QueryArgs {
    /// The sketch
    sketch: String,
    /// The items; put -- before any that start with a dash
    #[arg(required = true)]
    items: Vec<String>,
    #[command(flatten)]
    read: ReadArgs,
}

pub(crate) fn run(args: QueryArgs) -> Result<(), Error> {
    let connection = Connection::new(&args.read.connection)?;
    let path = format!("{}/query?{}", sketch_path(&args.sketch), args.read.query_string(&[]));
    let items = serde_json::to_vec(&args.items).map_err(Error::other)?;
    let body = connection.send(Method::POST, &path, &[JSON], &items)?;
    Ok(io::stdout().write_all(args.read.render(&body, false)?.as_bytes())?)
}

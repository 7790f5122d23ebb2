//! Parses the arguments, and runs one command.

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use super::commands::{
    backup, check, demo, eval, feed, health, history, list, load, patch, plan, query, restore,
    serve, top,
};
use super::error::Error;
use super::output::terminal;

/// The hottest items in a stream of inserts and deletes, with a proven interval on every count
#[derive(Parser)]
#[command(name = "topkd", version, args_conflicts_with_subcommands = true)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    serve: Box<serve::ServeArgs>,
}

#[derive(Subcommand)]
enum Command {
    /// Run the server, as `topkd` alone does
    Serve(Box<serve::ServeArgs>),
    /// Serve a generated live stream, to see the dashboard move
    Demo(demo::DemoArgs),
    /// Stream files or a pipe into a sketch
    Load(Box<load::LoadArgs>),
    /// Send files or a pipe to a feed
    Feed(feed::FeedArgs),
    /// Show the hottest items of a sketch, or of files with no server
    Top(Box<top::TopArgs>),
    /// Show the counts of some items
    Query(query::QueryArgs),
    /// Show items' counts in each step of a window
    History(history::HistoryArgs),
    /// Change a sketch's capacity, metrics, ttl or unit, and keep its counts
    Patch(patch::PatchArgs),
    /// List the sketches
    List(list::ListArgs),
    /// Show what a spec will cost and what it promises
    Plan(Box<plan::PlanArgs>),
    /// Compare the algorithms on a file or a generated stream
    Eval(Box<eval::EvalArgs>),
    /// Save every sketch of a live server to a file
    Backup(backup::BackupArgs),
    /// Put the sketches of a backup into a live server
    Restore(restore::RestoreArgs),
    /// Look for damage in a data directory or a backup, and save what is whole
    Check(check::CheckArgs),
    /// Exit with 0 if the server is ready
    Health(health::HealthArgs),
    /// Print a shell's completion script
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let cli = Cli::parse();
    match run(cli.command.unwrap_or(Command::Serve(cli.serve))) {
        Ok(()) => ExitCode::SUCCESS,
        // The reader of our output, such as `head`, has seen enough.
        Err(Error::Io(error)) if error.kind() == io::ErrorKind::BrokenPipe => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(io::stderr(), "topkd: {}", terminal::printable(&error.to_string()));
            ExitCode::FAILURE
        }
    }
}

fn run(command: Command) -> Result<(), Error> {
    match command {
        Command::Serve(args) => serve::run(*args, |_| {}),
        Command::Backup(args) => backup::run(args),
        Command::Restore(args) => restore::run(args),
        Command::Check(args) => check::run(args),
        Command::Demo(args) => demo::run(args),
        Command::Load(args) => load::run(*args),
        Command::Feed(args) => feed::run(args),
        Command::Top(args) => top::run(*args),
        Command::Query(args) => query::run(args),
        Command::History(args) => history::run(args),
        Command::Patch(args) => patch::run(args),
        Command::List(args) => list::run(args),
        Command::Plan(args) => plan::run(*args),
        Command::Eval(args) => eval::run(*args),
        Command::Health(args) => health::run(args),
        Command::Completions { shell } => {
            // clap panics when it cannot write, so it writes to memory.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "topkd", &mut script);
            Ok(io::stdout().write_all(&script)?)
        }
    }
}

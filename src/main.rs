//! The `topkd` command.

fn main() -> std::process::ExitCode {
    topkd::cli::main()
}

//! The `topkd` command.

fn main() {}

//! `cache-user`: the daemon, and the commands that talk to it.

use std::process::ExitCode;

fn main() -> ExitCode {
    cache_user::cli::main()
}

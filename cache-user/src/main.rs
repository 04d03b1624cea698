//! `cache-user`: the daemon, and the commands that talk to it.

use std::process::ExitCode;

#[cfg(target_env = "gnu")]
mod aligner;

/// Here and not in the library, since a program that links that may have its own.
#[cfg(target_env = "gnu")]
#[global_allocator]
static ALLOCATOR: aligner::Aligner = aligner::Aligner;

fn main() -> ExitCode {
    cache_user::cli::main()
}

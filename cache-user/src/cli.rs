//! The command line: which command runs, and how its failure is told.

use std::process::ExitCode;

use anyhow::Result;
use clap::error::ErrorKind;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::bench;
use crate::commands::{free, get, keygen, pin, pins, purge, status};
use crate::config::{ConfigSource, Flags};
use crate::daemon::life;

/// A cooperative HTTP cache for mesh routers. With no command, it runs the daemon.
#[derive(Parser)]
#[command(
    name = "cache-user",
    version,
    args_conflicts_with_subcommands = true,
    max_term_width = 100
)]
pub struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    flags: Flags,
}

#[derive(Subcommand)]
enum Command {
    Get(get::Args),
    Status(status::Args),
    Pin(Box<pin::Args>),
    Unpin(pin::UnpinArgs),
    Pins(pins::PinsArgs),
    Where(pins::WhereArgs),
    Purge(purge::Args),
    Free(free::Args),
    Keygen(keygen::Args),
    /// Measure a mesh, a node or this CPU, in the manner of iperf3
    #[cfg_attr(feature = "bench", command(subcommand))]
    Bench(bench::Command),
}

/// Runs the command that the arguments name, and prints its error if it fails.
pub fn main() -> ExitCode {
    let parsed =
        Cli::command().try_get_matches().and_then(|it| Ok((Cli::from_arg_matches(&it)?, it)));
    let (cli, matches) = match parsed {
        Ok(parsed) => parsed,
        Err(error)
            if matches!(error.kind(), ErrorKind::DisplayHelp | ErrorKind::DisplayVersion) =>
        {
            error.exit()
        }
        Err(error) => {
            eprintln!("cache-user: {}; see --help", crate::config::file::one_line(&error));
            return ExitCode::from(2);
        }
    };
    let done = on_one_thread(async {
        match cli.command {
            None => life::run(ConfigSource::new(&matches)).await,
            Some(Command::Status(args)) => status::run(args).await,
            Some(Command::Get(args)) => get::run(args).await,
            Some(Command::Pin(args)) => pin::run(*args).await,
            Some(Command::Unpin(args)) => pin::unpin(args).await,
            Some(Command::Pins(args)) => pins::pins(args).await,
            Some(Command::Where(args)) => pins::locate(args).await,
            Some(Command::Purge(args)) => purge::run(args).await,
            Some(Command::Free(args)) => free::run(args).await,
            Some(Command::Keygen(args)) => keygen::run(&args),
            Some(Command::Bench(command)) => command.run(),
        }
    });
    match done {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("cache-user: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn on_one_thread(work: impl Future<Output = Result<()>>) -> Result<()> {
    // The other threads only wait for disks and name servers.
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .max_blocking_threads(8)
        .build()?;
    let done = tokio::task::LocalSet::new().block_on(&runtime, work);
    runtime.shutdown_background();
    done
}

//! Writes the man page and the shell completions into a folder, for `cargo xtask dist`.

use std::fs::File;
use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result};
use cache_core::Settings;
use cache_user::cli::Cli;
use clap::CommandFactory;
use clap_complete::Shell;
use clap_mangen::Man;
use clap_mangen::roff::{Roff, bold, italic, roman};

fn main() -> Result<()> {
    let dir = PathBuf::from(std::env::args_os().nth(1).context("name the folder to write to")?);
    let mut command = Cli::command().disable_help_subcommand(true);
    for shell in [Shell::Bash, Shell::Fish, Shell::Zsh] {
        clap_complete::generate_to(shell, &mut command, "cache-user", &dir)?;
    }

    let mut page = File::create(dir.join("cache-user.8"))?;
    let man = Man::new(command.clone()).section("8");
    man.render_title(&mut page)?;
    man.render_name_section(&mut page)?;
    man.render_synopsis_section(&mut page)?;
    man.render_options_section(&mut page)?;

    let mut rest = Roff::new();
    rest.control("SH", ["COMMANDS"]);
    for command in command.get_subcommands_mut() {
        rest.control("SS", [command.get_name()]).control("nf", []);
        rest.text([roman(command.render_help().to_string().trim_end())]).control("fi", []);
    }
    rest.control("SH", ["SETTINGS"]);
    for (key, default, meaning) in Settings::default().describe() {
        rest.control("TP", [])
            .text([bold(key), roman("="), italic(default)])
            .text([roman(meaning)]);
    }
    rest.control("SH", ["SIGNALS"]).text([roman(
        "SIGHUP reads the config file again, and keeps the old settings if the new are bad. \
         SIGTERM and SIGINT detach everything and exit.",
    )]);
    Ok(page.write_all(rest.render().as_bytes())?)
}

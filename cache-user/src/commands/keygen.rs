//! `cache-user keygen`.

use std::fs::File;
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use ed25519_dalek::SigningKey;
use rand::TryRngCore;

use crate::config::keys;

/// Make a server's signing key, and print the public half for other routers' --trust
#[derive(clap::Args)]
pub(crate) struct Args {
    /// Where the secret half goes, for the server's --sign
    #[arg(default_value = "cache-user.key")]
    file: PathBuf,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let (mut seed, name) = ([0; 32], args.file.display());
    rand::rngs::OsRng.try_fill_bytes(&mut seed).context("the kernel gave no random bytes")?;
    let key = SigningKey::from_bytes(&seed);
    let mut file = match File::options().write(true).create_new(true).mode(0o600).open(&args.file) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            bail!("{name} exists, and a key is never overwritten: name another file")
        }
        file => file.with_context(|| format!("cannot create {name}"))?,
    };
    hand_over(&file, &args.file).with_context(|| format!("cannot set the owner of {name}"))?;
    let written = writeln!(file, "{}", keys::format_secret(&key)).and_then(|()| file.sync_all());
    written.with_context(|| format!("cannot write {name}"))?;
    eprintln!("Run the server with --sign {name}, and the other routers with --trust and this:");
    println!("{}", keys::format_public(&key.verifying_key()));
    Ok(())
}

/// A key that root makes belongs to its folder's owner, so that a service which runs as a user of its
/// own can read the one in its state folder.
fn hand_over(file: &File, path: &Path) -> std::io::Result<()> {
    if !nix::unistd::geteuid().is_root() {
        return Ok(());
    }
    let folder = path.with_file_name(".").metadata()?;
    fchown(file, Some(folder.uid()), None)
}

//! `--hosts-file`. Its entries outrank real DNS, so they must not outlive the daemon.

use std::fs::{File, Permissions};
use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, ensure};

use super::host_name::HostName;
use crate::net::intercept::redirect::PLACEHOLDERS;
use crate::runtime::task;
use crate::timers::HOSTS_LAST_RELOAD;

const HEADER: &str = "# Written by cache-user while DNS is gone.\n";

/// Reloads the name server at each line of input. The input ends when the daemon does, even by
/// SIGKILL. `$1` is the file, and `$2` the command.
const KEEPER: &str = r#"trap '' HUP INT TERM PIPE
reload() { sh -c "$1" </dev/null || echo "cache-user: --hosts-reload failed with status $?" >&2; }
while read -r _; do reload "$2"; done
if [ -s "$1" ]; then : >"$1"; reload "$2"; fi"#;

/// The file is emptied when this is dropped, or the process dies.
pub(crate) struct HostsFile {
    path: PathBuf,
    keeper: Child,
    to_keeper: UnixStream,
    /// Held during a write, so that none lands after the file has been emptied for good.
    is_open: Arc<Mutex<bool>>,
}

impl HostsFile {
    /// Refuses a file that has somebody else's entries.
    pub(crate) fn check(path: &Path) -> Result<()> {
        let (name, mut start) = (path.display(), Vec::new());
        match path.metadata() {
            Ok(found) => ensure!(found.is_file(), "--hosts-file {name} is not a regular file"),
            Err(_) => return Ok(()),
        }
        File::open(path)
            .and_then(|file| file.take(HEADER.len() as u64).read_to_end(&mut start))
            .with_context(|| format!("cannot read --hosts-file {name}"))?;
        ensure!(
            HEADER.as_bytes().starts_with(&start),
            "--hosts-file {name} has other entries, which would be lost: name a file of its own"
        );
        Ok(())
    }

    /// `reload` runs with the capabilities that the daemon has now.
    pub(crate) fn open(path: &Path, reload: &str) -> Result<Self> {
        Self::check(path)?;
        let (to_keeper, input) = UnixStream::pair()?;
        to_keeper.set_nonblocking(true)?;
        let keeper = Command::new("/bin/sh")
            .args(["-c", KEEPER, "cache-user-hosts"])
            .args([path.as_os_str(), reload.as_ref()])
            .stdin(OwnedFd::from(input))
            .process_group(0)
            .spawn()
            .context("--hosts-file needs /bin/sh")?;
        let mut file =
            Self { path: path.into(), keeper, to_keeper, is_open: Arc::new(true.into()) };
        // A reload costs the name server its cache.
        let emptied = match path.metadata() {
            Ok(found) if found.len() > 0 => replace(path, "").and_then(|()| file.reload()),
            _ => replace(path, ""),
        };
        emptied.with_context(|| format!("cannot write --hosts-file {}", path.display()))?;
        Ok(file)
    }

    pub(super) async fn write(&mut self, names: &[HostName]) -> io::Result<()> {
        let mut text = String::new();
        if !names.is_empty() {
            if self.keeper.try_wait()?.is_some() {
                return Err(io::Error::other("its shell has been killed; restart the daemon"));
            }
            text += HEADER;
        }
        // Without both, dnsmasq would send the other query upstream, and clients would wait for it.
        for name in names {
            text.extend(PLACEHOLDERS.map(|address| format!("{address} {}\n", name.as_str())));
        }
        let (path, is_open) = (self.path.clone(), Arc::clone(&self.is_open));
        let write = move || match is_open.lock() {
            Ok(is_open) if *is_open => replace(&path, &text),
            _ => Ok(()),
        };
        task::blocking(write).await??;
        self.reload()
    }

    fn reload(&mut self) -> io::Result<()> {
        self.to_keeper.write_all(b"\n")
    }
}

/// In place, because a jailed name server may have just this file mounted.
fn replace(path: &Path, text: &str) -> io::Result<()> {
    if let Some(folder) = path.parent() {
        std::fs::create_dir_all(folder)?;
    }
    let mut file = File::create(path)?;
    // The name server is another user. This fails if the file is another's too.
    _ = file.set_permissions(Permissions::from_mode(0o644));
    file.write_all(text.as_bytes())
}

impl Drop for HostsFile {
    fn drop(&mut self) {
        _ = self.is_open.lock().map(|mut is_open| *is_open = false);
        _ = self.to_keeper.shutdown(Shutdown::Write);
        _ = self.to_keeper.set_nonblocking(false);
        _ = self.to_keeper.set_read_timeout(Some(HOSTS_LAST_RELOAD));
        _ = self.to_keeper.read(&mut [0]);
        if self.path.metadata().is_ok_and(|it| it.len() > 0) {
            _ = replace(&self.path, "");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_with_other_entries_is_left_alone() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("hosts");
        std::fs::write(&path, "127.0.0.1 localhost\n").unwrap();
        for (path, cause) in [(&*path, "other entries"), (dir.path(), "not a regular file")] {
            assert!(HostsFile::open(path, "").err().unwrap().to_string().contains(cause));
        }
        assert_eq!(std::fs::read_to_string(&path).unwrap(), "127.0.0.1 localhost\n");
    }

    #[tokio::test]
    async fn entries_go_at_the_start_and_at_the_end_whatever_the_file_is_called() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("a \"$(b)' *");
        let text = || std::fs::read_to_string(&path).unwrap();
        std::fs::write(&path, format!("{HEADER}192.0.0.8 old.org\n")).unwrap();
        let mut file = HostsFile::open(&path, "").unwrap();
        assert_eq!(text(), "");
        file.write(&[HostName::new("a.org").unwrap()]).await.unwrap();
        assert_eq!(text(), format!("{HEADER}192.0.0.8 a.org\n100::1 a.org\n"));
        file.to_keeper.shutdown(Shutdown::Write).unwrap();
        file.keeper.wait().unwrap();
        assert_eq!(text(), "");
    }
}

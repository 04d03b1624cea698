//! A guest whose first process is systemd, in which the lab's `service::` test installs a .deb.

use std::path::Path;

use anyhow::Result;

use super::debian::{Selection, boot_each};
use super::initramfs::Initramfs;
use crate::install;

/// The least of Debian on which a package's scripts run. The guest gets this machine's copies.
const DEBIAN: &[&str] =
    &["dash", "dpkg", "init-system-helpers", "libc-bin", "perl-base", "systemd", "tar"];

/// Services cannot have mounts of their own on the kernel's first root, so a bind mount replaces it.
const INIT: &str = "\
mkdir -p /next /run /var/tmp /var/log /var/lib/dpkg/info /var/lib/dpkg/updates
touch /var/lib/dpkg/status /etc/machine-id
echo root:x:0:0::/:/bin/sh >/etc/passwd; echo root:x:0: >/etc/group; chmod 1777 /tmp /var/tmp
rm /bin/kill # Debian need not have it.
mount --bind / /next; cd /next; mount --move . /
exec chroot . /lib/systemd/systemd --unit=tests.service --show-status=no
";

const UNIT: &str = "\
[Service]
ExecStart=/sbin/sh /tests
StandardOutput=tty
";

pub fn run(deb: &Path) -> Result<()> {
    install::packages(DEBIAN)?;
    boot_each(None, Selection::Named(&["service::".to_owned()]), |files: &Initramfs| {
        DEBIAN.iter().try_for_each(|package| files.add_package(package))?;
        files.copy(deb, "package.deb")?;
        files.write("lib/systemd/system/tests.service", UNIT)?;
        Ok(INIT)
    })
}

//! The kinds of router that QEMU emulates for the lab.

use std::path::PathBuf;
use std::process::Command;

const PCI: &str = "virtio-net-pci,romfile=";
const MMIO: &str = "virtio-net-device";

/// A folder with a `kernel` and an `initramfs`, which is named after their architecture.
pub(crate) struct Board {
    dir: PathBuf,
    qemu: &'static str,
    console: &'static str,
    network_card: &'static str,
}

impl Board {
    /// The one that `$CACHE_GUEST` names.
    pub fn under_test() -> Self {
        let dir = std::env::var_os("CACHE_GUEST");
        Self::in_folder(dir.expect("run this by `cargo xtask vm --arch mips`").into())
    }

    pub fn in_folder(dir: PathBuf) -> Self {
        let (qemu, console, network_card) = match dir.file_name().and_then(|name| name.to_str()) {
            Some("mips") => ("mips -M malta -cpu 24Kc -m 64", "ttyS0", PCI),
            Some("armv7") => ("arm -M virt -cpu cortex-a7 -m 128", "ttyAMA0", MMIO),
            Some("aarch64") => ("aarch64 -M virt -cpu cortex-a53 -m 128", "ttyAMA0", MMIO),
            _ => panic!("{} is not named after a board", dir.display()),
        };
        Self { dir, qemu, console, network_card }
    }

    /// QEMU, with a network card for each pair of a tap and a MAC address.
    pub fn command(&self, cards: &[(String, String)], kernel_args: &str) -> Command {
        let (arch, machine) = self.qemu.split_once(' ').expect("each has a machine");
        let mut qemu = Command::new(format!("qemu-system-{arch}"));
        qemu.args(machine.split(' ')).args(["-nodefaults", "-no-reboot"]);
        qemu.args(["-display", "none", "-serial", "stdio"]);
        qemu.arg("-kernel").arg(self.dir.join("kernel"));
        qemu.arg("-initrd").arg(self.dir.join("initramfs"));
        qemu.arg("-append").arg(format!("console={} panic=-1 {kernel_args}", self.console));
        for (number, (tap, mac)) in cards.iter().enumerate() {
            // No virtio header means no offloads: each end checks the other's checksums.
            let backend = format!("tap,id={tap},ifname={tap},script=no,downscript=no,vnet_hdr=off");
            let mut card = format!("{},netdev={tap},mac={mac}", self.network_card);
            if self.network_card == PCI {
                // Malta has interrupts for only four slots, so the cards are functions of one.
                card += &format!(",multifunction=on,addr=12.{number}");
            }
            qemu.args(["-netdev", &backend, "-device", &card]);
        }
        qemu
    }
}

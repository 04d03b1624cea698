//! Fetches one of Debian's kernels, and keeps the parts that the tests need. Nothing is installed.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;

use crate::install;
use crate::process::{Run, admin_tool};

/// Under `lib/modules/*/kernel`. The guest loads them on demand.
const MODULES: &[&str] = &[
    "arch/x86/crypto/*",
    "crypto/*",
    "drivers/net/ifb.ko*",
    "drivers/net/macvlan.ko*",
    "drivers/net/tun.ko*",
    "drivers/net/veth.ko*",
    "drivers/net/wireguard/*",
    "drivers/net/wireless/*mac80211_hwsim.ko*",
    "drivers/virtio/*",
    "lib/*",
    "net/802/*",
    "net/8021q/*",
    "net/batman-adv/*",
    "net/bridge/bridge.ko*",
    "net/bridge/netfilter/nft_meta_bridge.ko*",
    "net/ipv4/gre.ko*",
    "net/ipv4/ip_gre.ko*",
    "net/ipv4/ip_tunnel.ko*",
    "net/ipv4/netfilter/nf_defrag_ipv4.ko*",
    "net/ipv4/udp_tunnel.ko*",
    "net/ipv6/ip6_udp_tunnel.ko*",
    "net/ipv6/netfilter/nf_defrag_ipv6.ko*",
    "net/llc/*",
    "net/mac80211/*",
    "net/netfilter/nf_conntrack.ko*",
    "net/netfilter/nf_tables.ko*",
    "net/netfilter/nfnetlink.ko*",
    "net/netfilter/nft_ct.ko*",
    "net/netfilter/nft_numgen.ko*",
    "net/rfkill/*",
    "net/sched/*",
    "net/wireless/*",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Series {
    /// Debian 12's own, which has no tcx
    #[value(name = "6.1")]
    V6_1,
    #[value(name = "6.12")]
    V6_12,
}

impl Series {
    pub fn name(self) -> &'static str {
        match self {
            Self::V6_1 => "6.1",
            Self::V6_12 => "6.12",
        }
    }

    /// The newest image of the series that apt knows.
    fn package(self) -> Result<String> {
        let pattern =
            format!(r"^linux-image-{}\.[0-9][0-9.+deb-]*-amd64$", self.name().replace('.', r"\."));
        let found = Command::new("apt-cache").args(["search", "--names-only", &pattern]).read()?;
        let numbers = |name: &&str| -> Vec<u32> {
            name.split(|c: char| !c.is_ascii_digit()).filter_map(|n| n.parse().ok()).collect()
        };
        let newest = found.lines().filter_map(|line| line.split(' ').next()).max_by_key(numbers);
        newest.map(str::to_owned).with_context(|| {
            format!("apt has no Linux {} for amd64; Debian 12 has both series", self.name())
        })
    }
}

pub struct Kernel {
    pub image: PathBuf,
    /// A tree with only `lib/modules` in it.
    pub modules: PathBuf,
}

/// The kernel kept in `dir`, which is fetched if it is not there.
pub fn fetch(series: Series, dir: &Path) -> Result<Kernel> {
    let kernel = Kernel { image: dir.join("vmlinuz"), modules: dir.join("modules") };
    let (stamp, wanted) = (dir.join("contents"), MODULES.join("\n"));
    if fs::read_to_string(&stamp).is_ok_and(|kept| kept == wanted) {
        return Ok(kernel);
    }
    install::refresh_index()?;
    let package = series.package()?;
    eprintln!("Fetching {package}");
    if dir.exists() {
        fs::remove_dir_all(dir)?;
    }
    fs::create_dir_all(&kernel.modules)?;
    unpack(install::download(&package)?.path(), &kernel.modules)?;

    let release = package.trim_start_matches("linux-image-");
    if kernel.modules.join("usr/lib").exists() {
        fs::rename(kernel.modules.join("usr/lib"), kernel.modules.join("lib"))?;
    }
    fs::rename(kernel.modules.join(format!("boot/vmlinuz-{release}")), &kernel.image)?;
    admin_tool("depmod").arg("--basedir").arg(&kernel.modules).arg(release).run()?;
    fs::write(stamp, wanted)?;
    Ok(kernel)
}

fn unpack(deb: &Path, into: &Path) -> Result<()> {
    let mut dpkg =
        Command::new("dpkg-deb").arg("--fsys-tarfile").arg(deb).stdout(Stdio::piped()).spawn()?;
    let extracted = Command::new("tar")
        .args(["--extract", "--wildcards", "./boot/vmlinuz-*", "*/modules.[bo]*"])
        .args(MODULES.iter().map(|pattern| format!("*/kernel/{pattern}")))
        .current_dir(into)
        .stdin(dpkg.stdout.take().context("dpkg-deb has no output")?)
        .run();
    ensure!(dpkg.wait()?.success(), "cannot unpack {}", deb.display());
    extracted
}

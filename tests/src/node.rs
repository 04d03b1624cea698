//! One lab router: a network namespace, its addresses, and ways to run things in it.
//!
//! As on most meshes, a router has one address of each family and uses it on every interface:
//! router 3 is `10.0.3.1`, `fd00:3::1` and `fe80::3`.

use std::fs::File;
use std::io::Write;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, setns, unshare};

use crate::sandbox::{Sandbox, new_network, on_own_thread};
use crate::{Family, Finished, Process};

#[derive(Clone)]
pub struct Node(Arc<Inner>);

struct Inner {
    number: usize,
    family: Family,
    link_local: bool,
    network: File,
    dir: PathBuf,
    interfaces: Mutex<Vec<String>>,
    started: AtomicUsize,
    sandbox: Arc<Sandbox>,
}

impl Node {
    pub(crate) fn new(
        sandbox: &Arc<Sandbox>,
        number: usize,
        family: Family,
        link_local: bool,
    ) -> Self {
        let dir = sandbox.dir.join(format!("n{number}"));
        std::fs::create_dir(&dir).expect("cannot make a router's folder");
        let node = Self(Arc::new(Inner {
            number,
            family,
            link_local,
            network: new_network(),
            dir,
            interfaces: Mutex::default(),
            started: AtomicUsize::new(0),
            sandbox: sandbox.clone(),
        }));
        node.write("hosts", "127.0.0.1 localhost\n");
        node.write("resolv.conf", "nameserver 127.0.0.1\n");
        node.sysctl("ipv4/ip_forward", 1);
        node.sysctl("ipv6/conf/all/forwarding", 1);
        node.sysctl("ipv6/conf/default/addr_gen_mode", 1);
        node.sysctl("ipv6/conf/default/accept_dad", 0);
        node.sysctl("ipv6/conf/default/keep_addr_on_down", 1);
        for scope in ["all", "default"] {
            node.sysctl(&format!("ipv4/conf/{scope}/rp_filter"), 0);
            node.sysctl(&format!("ipv4/conf/{scope}/send_redirects"), 0);
        }
        node.sysctl("ipv6/conf/default/disable_ipv6", u32::from(!link_local));
        node.sysctl("ipv6/conf/lo/disable_ipv6", 0);
        node.ip("link set dev lo up");
        node
    }

    /// A host in the same lab that is no router of the mesh.
    pub(crate) fn outsider(&self) -> Self {
        Self::new(&self.0.sandbox, 0xff00 + self.number(), Family::V4, false)
    }

    pub fn number(&self) -> usize {
        self.0.number
    }

    pub fn v4(&self) -> Ipv4Addr {
        let [high, low] = (self.number() as u16).to_be_bytes();
        Ipv4Addr::new(10, high, low, 1)
    }

    pub fn v6(&self) -> Ipv6Addr {
        Ipv6Addr::new(0xfd00, self.number() as u16, 0, 0, 0, 0, 0, 1)
    }

    pub fn link_local(&self) -> Ipv6Addr {
        Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, self.number() as u16)
    }

    /// Its addresses in the lab's families, IPv4 first.
    pub fn addrs(&self) -> Vec<IpAddr> {
        match self.0.family {
            Family::V4 => vec![self.v4().into()],
            Family::V6 => vec![self.v6().into()],
            Family::Both => vec![self.v4().into(), self.v6().into()],
        }
    }

    pub fn addr(&self) -> IpAddr {
        self.addrs()[0]
    }

    /// The names of its mesh interfaces.
    pub fn interfaces(&self) -> Vec<String> {
        self.0.interfaces.lock().unwrap().clone()
    }

    /// Makes `device` a mesh interface: gives it this router's addresses and brings it up.
    pub fn adopt(&self, device: &str) {
        let mut addrs: Vec<_> = self.addrs().iter().map(IpAddr::to_string).collect();
        if self.0.link_local {
            addrs.push(format!("{}/64", self.link_local()));
        }
        let script: String =
            addrs.iter().map(|addr| format!("address replace {addr} dev {device}\n")).collect();
        self.ip(&format!("{script}link set dev {device} up"));
        let mut interfaces = self.0.interfaces.lock().unwrap();
        if !interfaces.iter().any(|known| known == device) {
            interfaces.push(device.to_owned());
        }
    }

    /// Takes its addresses off all its mesh interfaces, and returns their names.
    pub(crate) fn release_interfaces(&self) -> Vec<String> {
        let devices = std::mem::take(&mut *self.0.interfaces.lock().unwrap());
        self.ip(&devices.iter().map(|it| format!("address flush dev {it}\n")).collect::<String>());
        devices
    }

    /// Adds static routes, each to a router, by a neighbour, out of a device.
    pub fn route<'a>(&self, routes: impl IntoIterator<Item = (&'a Node, &'a Node, String)>) {
        let mut script = String::new();
        for (to, via, device) in routes {
            for addr in to.addrs() {
                let gateway = via.as_gateway_to(addr);
                let onlink = if addr.is_ipv4() { "onlink" } else { "" };
                script += &format!("route replace {addr} via {gateway} dev {device} {onlink}\n");
            }
        }
        self.ip(&script);
    }

    /// The address by which a neighbour's route to `destination` names this router.
    pub(crate) fn as_gateway_to(&self, destination: IpAddr) -> IpAddr {
        if destination.is_ipv4() { self.v4().into() } else { self.link_local().into() }
    }

    /// What `ip ... netns` and `iw ... netns` take to mean this router.
    pub fn netns(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.network.as_raw_fd())
    }

    /// Its own folder, which is also where its programs start.
    pub fn dir(&self) -> &Path {
        &self.0.dir
    }

    /// Writes a file under [`Node::dir`].
    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) -> PathBuf {
        let path = self.dir().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(&path, bytes).unwrap();
        path
    }

    /// Lets this router, and no other, resolve `name`. No router has DNS.
    pub fn resolve(&self, name: &str, addr: IpAddr) {
        let mut hosts = File::options().append(true).open(self.dir().join("hosts")).unwrap();
        writeln!(hosts, "{addr} {name}").unwrap();
    }

    /// Sets a value under `/proc/sys/net`.
    pub fn sysctl(&self, name: &str, value: u32) {
        let written =
            self.enter(|| std::fs::write(format!("/proc/sys/net/{name}"), value.to_string()));
        written.unwrap_or_else(|error| panic!("cannot set {name}: {error}"));
    }

    /// Keeps TCP's buffers to 128 KB, so that a reader who pauses soon stops the sender.
    pub fn limit_socket_buffers(&self) {
        for name in ["tcp_rmem", "tcp_wmem"] {
            let path = format!("/proc/sys/net/ipv4/{name}");
            let written = self.enter(|| std::fs::write(path, "4096 65536 131072"));
            written.unwrap_or_else(|error| panic!("cannot set {name}: {error}"));
        }
    }

    /// The bytes that an interface has received and sent.
    pub fn interface_bytes(&self, device: &str) -> u64 {
        let table = self.enter(|| std::fs::read_to_string("/proc/thread-self/net/dev")).unwrap();
        let row = table.lines().find_map(|row| row.trim().strip_prefix(device)?.strip_prefix(':'));
        // Eight columns for each direction, of which the bytes are the first.
        let columns = row.expect("there is no such interface").split_whitespace();
        columns.step_by(8).map(|bytes| bytes.parse::<u64>().unwrap()).sum()
    }

    /// Runs `work` in the router's network. Sockets and threads that it makes stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        on_own_thread(|| {
            setns(&self.0.network, CloneFlags::CLONE_NEWNET).expect("cannot enter a namespace");
            work()
        })
    }

    /// Starts `command` on this router, with its output going to a log.
    pub fn spawn(&self, command: &mut Command) -> Process {
        let serial = self.0.started.fetch_add(1, Ordering::Relaxed);
        let [stdout, stderr] = ["out", "err"].map(|end| self.dir().join(format!("{serial}.{end}")));
        let words = std::iter::once(command.get_program()).chain(command.get_args());
        let words: Vec<_> = words.map(|word| word.to_string_lossy()).collect();
        let label = format!("N{}: {}", self.number(), words.join(" "));

        for (name, _) in std::env::vars_os() {
            let ours = command.get_envs().any(|(set, _)| set == name);
            if !ours && name.to_string_lossy().to_lowercase().ends_with("_proxy") {
                command.env_remove(name);
            }
        }
        if command.get_current_dir().is_none() {
            command.current_dir(self.dir());
        }
        command.env("PATH", crate::program::search_path()).process_group(0).stdin(Stdio::null());
        command.stdout(File::create(&stdout).unwrap()).stderr(File::create(&stderr).unwrap());
        let child = self.enter(|| {
            self.mount_own_files().expect("cannot mount a router's files");
            self.0.sandbox.adopt_children();
            command.spawn()
        });
        let child = child.unwrap_or_else(|error| panic!("cannot start {label}: {error}")).into();
        Process { label, child, stdout, stderr, _sandbox: self.0.sandbox.clone() }
    }

    /// Runs `command` to its end.
    #[track_caller]
    pub fn run(&self, command: &mut Command) -> Finished {
        self.spawn(command).wait()
    }

    /// Runs a shell script that must succeed, and returns its output.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        let process = self.spawn(Command::new("sh").args(["-ec", script]));
        process.wait().success()
    }

    /// Runs `ip` commands, one a line.
    #[track_caller]
    pub fn ip(&self, script: &str) -> String {
        self.sh(&format!("ip -batch - <<'END'\n{script}\nEND"))
    }

    /// Loads nftables rules.
    #[track_caller]
    pub fn nft(&self, rules: &str) {
        self.sh(&format!("nft -f - <<'END'\n{rules}\nEND"));
    }

    /// Gives this thread the router's view of `/sys`, and its names in place of the machine's.
    fn mount_own_files(&self) -> nix::Result<()> {
        const NONE: Option<&str> = None;
        unshare(CloneFlags::CLONE_NEWNS)?;
        mount(NONE, "/", NONE, MsFlags::MS_REC | MsFlags::MS_PRIVATE, NONE)?;
        mount(Some("sysfs"), "/sys", Some("sysfs"), MsFlags::empty(), NONE)?;
        // This mount alone is read-only, not the namespace's sysfs, which `Link::steer` writes to.
        mount(
            NONE,
            "/sys",
            NONE,
            MsFlags::MS_REMOUNT | MsFlags::MS_BIND | MsFlags::MS_RDONLY,
            NONE,
        )?;
        for name in ["hosts", "resolv.conf"] {
            let target = Path::new("/etc").join(name);
            if target.exists() {
                mount(Some(&self.dir().join(name)), &target, NONE, MsFlags::MS_BIND, NONE)?;
            }
        }
        Ok(())
    }
}

//! A lab router that is an emulated machine, with a kernel and a CPU of its own.
//!
//! QEMU runs in the router's namespace, where each link is bridged to one of the guest's network
//! cards. One more card, `control`, reaches the guest's first process, which is `tests/init`.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, Ipv4Addr, Shutdown, SocketAddr, TcpStream};
use std::path::Path;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;

use crate::board::Board;
use crate::link::device_to;
use crate::{ADMIN, Daemon, Lab, Node, PROXY, Process, Program, patience, wait_until};

const HOST: Ipv4Addr = Ipv4Addr::new(169, 254, 0, 1);
const GUEST: IpAddr = IpAddr::V4(Ipv4Addr::new(169, 254, 0, 2));
const INIT: SocketAddr = SocketAddr::new(GUEST, 7000);
/// The unit of `/proc/stat`, and the time of an instruction where those are counted.
const TICK_NS: u64 = 10_000_000;
const INSTRUCTION_NS: u64 = 8;

const DAEMON: &str = "/usr/bin/cache-user";

/// Stands for a program in the guest: it has that program's output, and each ends with the other.
const REMOTE_SHELL: &str = r#"exec 3<>"/dev/tcp/$1/$2"; shift 2; echo run "$@" >&3; exec cat <&3"#;

pub struct Guest {
    node: Node,
    qemu: Process,
}

fn mac(node: &Node, card: usize) -> String {
    format!("02:00:00:00:{:02x}:{card:02x}", node.number())
}

impl Guest {
    /// Boots the board that `$CACHE_GUEST` names, and hands it the links, addresses and static
    /// routes of router `number`.
    pub fn boot(lab: &Lab, number: usize) -> Self {
        Self::boot_with(lab, number, &Board::under_test(), &[])
    }

    /// Boots the board in `dir`, with a clock that counts its instructions.
    pub fn boot_counting(lab: &Lab, number: usize, dir: &Path) -> Self {
        let icount = format!("shift={}", INSTRUCTION_NS.ilog2());
        // Linux calibrates its clock against the RTC, which would otherwise keep the host's time.
        let args = ["-icount", &icount, "-rtc", "clock=vm"];
        Self::boot_with(lab, number, &Board::in_folder(dir.into()), &args)
    }

    /// How many such a guest has run: in programs, and in the kernel.
    pub fn instructions(&self) -> [u64; 2] {
        let stat = String::from_utf8(self.read("/proc/stat")).expect("it is text");
        let ticks: Vec<u64> =
            stat.split_whitespace().skip(1).take(7).flat_map(str::parse).collect();
        let [user, nice, system, _idle, _waiting, irq, softirq] = ticks[..] else {
            panic!("{stat}")
        };
        [user + nice, system + irq + softirq].map(|ticks| ticks * TICK_NS / INSTRUCTION_NS)
    }

    fn boot_with(lab: &Lab, number: usize, board: &Board, qemu_args: &[&str]) -> Self {
        let node = lab.node(number).clone();
        let links = node.interfaces();
        node.sysctl("ipv6/conf/all/disable_ipv6", 1);
        node.ip(&format!(
            "tuntap add dev tap0 mode tap\naddress add {HOST}/30 dev tap0\nlink set dev tap0 up"
        ));
        for (card, link) in (1..).zip(&links) {
            node.ip(&format!(
                "address flush dev {link}
                 tuntap add dev tap{card} mode tap
                 link add name bridge{card} up type bridge mcast_snooping 0
                 link set dev tap{card} master bridge{card} up
                 link set dev {link} master bridge{card}"
            ));
        }
        let cards: Vec<_> = (0..=links.len()).map(|n| (format!("tap{n}"), mac(&node, n))).collect();
        let control = format!("control_mac={} control_address={INIT}", mac(&node, 0));
        let qemu = node.spawn(board.command(&cards, &control).args(qemu_args));
        let guest = Self { node, qemu };
        wait_until("the guest to boot", || {
            guest.assert_no_panic();
            assert!(guest.qemu.exit_status().is_none(), "the guest ended");
            guest.node.enter(|| TcpStream::connect(INIT).is_ok())
        });
        guest.join(lab);
        guest
    }

    pub fn node(&self) -> &Node {
        &self.node
    }

    fn join(&self, lab: &Lab) {
        let node = &self.node;
        // As NTP would. Only some boards have a clock, and a store's items age by it.
        self.ask(&format!(
            "clock {}",
            std::time::UNIX_EPOCH.elapsed().expect("it is past 1970").as_secs()
        ));
        let has_ipv6 = node.addrs().iter().any(IpAddr::is_ipv6);
        let total = self.number("/proc/meminfo", "MemTotal").expect("it is the first line");
        for (name, value) in [
            // As Gluon does at each boot.
            ("vm/panic_on_oom", "1"),
            // As OpenWrt does.
            ("vm/min_free_kbytes", if total > 64 << 10 { "16384" } else { "8192" }),
            ("net/core/bpf_jit_enable", "1"),
            ("net/ipv4/ip_forward", "1"),
            ("net/ipv6/conf/all/forwarding", "1"),
            ("net/ipv6/conf/all/disable_ipv6", if has_ipv6 { "0" } else { "1" }),
            // A boost holds back 4 MB until kswapd has run. With no flash, the guest has no pages
            // to reclaim, so kswapd gives up and the boost would stay for good.
            ("vm/watermark_boost_factor", "0"),
        ] {
            self.write(&format!("/proc/sys/{name}"), value);
        }
        for (card, link) in (1..).zip(node.interfaces()) {
            self.ask(&format!("link {} {link}", mac(node, card)));
            for addr in node.addrs() {
                self.ask(&format!(
                    "address {link} {addr} {}",
                    if addr.is_ipv4() { 32 } else { 128 }
                ));
            }
            if has_ipv6 {
                self.ask(&format!("address {link} {} 64", node.link_local()));
            }
        }
        for (to, via) in lab.first_hops(node.number()) {
            for addr in lab.node(to).addrs() {
                let gateway = lab.node(via).as_gateway_to(addr);
                self.ask(&format!("route {addr} {gateway} {}", device_to(via)));
            }
        }
    }

    /// Starts the packaged daemon on every mesh interface. Killing the result kills that daemon, but
    /// other signals must go through [`Guest::signal_daemon`].
    #[track_caller]
    pub fn daemon(&self, args: &str) -> Daemon {
        wait_until("the last daemon to end", || self.daemon_id().is_none());
        let script = self.node.write("remote-shell", REMOTE_SHELL);
        let shell = format!("bash {} {GUEST} {}", script.display(), INIT.port());
        let args = format!(
            "--config /etc/cache-user.toml {} {} {} {args}",
            Self::listen_flag(),
            Self::admin_flag(),
            self.node.interface_flags()
        );
        Daemon::start(&self.node, &Program::at(DAEMON).behind(&shell), &args)
    }

    /// Tells a command where the daemon's proxy is.
    pub fn listen_flag() -> String {
        format!("--listen {GUEST}:{}", PROXY.port())
    }

    /// Tells a command where the daemon's admin port is.
    pub fn admin_flag() -> String {
        format!("--admin {GUEST}:{}", ADMIN.port())
    }

    /// The daemon's process id in the guest, if it runs.
    pub fn daemon_id(&self) -> Option<u32> {
        let mut ids =
            self.list("/proc").into_iter().filter_map(|name| name.strip_suffix('/')?.parse().ok());
        // A process may end while it is looked at.
        ids.rfind(|id| {
            let name = self.try_ask(&format!("read /proc/{id}/comm"), &[]);
            name.is_ok_and(|name| name == b"cache-user\n")
        })
    }

    #[track_caller]
    pub fn signal_daemon(&self, signal: Signal) {
        self.ask(&format!("signal {} {signal}", self.daemon_id().expect("no daemon runs")));
    }

    /// Runs a `cache-user` command that must succeed, in `/tmp`, and returns its output.
    #[track_caller]
    pub fn cache_user(&self, args: &str) -> String {
        text(self.ask(&format!("run {DAEMON} {args}")))
    }

    #[track_caller]
    pub fn read(&self, path: &str) -> Vec<u8> {
        self.ask(&format!("read {path}"))
    }

    /// The number after `name` in a file of `/proc`, if the file and such a line are there.
    pub fn number(&self, path: &str, name: &str) -> Option<u64> {
        text(self.try_ask(&format!("read {path}"), &[]).ok()?).lines().find_map(|line| {
            let mut words = line.split([':', ' ', '\t']).filter(|word| !word.is_empty());
            (words.next()? == name).then(|| words.next()?.parse().ok())?
        })
    }

    /// Makes the file's folder too.
    #[track_caller]
    pub fn write(&self, path: &str, bytes: impl AsRef<[u8]>) {
        if let Err(error) = self.try_ask(&format!("write {path}"), bytes.as_ref()) {
            panic!("the guest cannot write {path}: {error}");
        }
    }

    #[track_caller]
    pub fn remove(&self, path: &str) {
        self.ask(&format!("remove {path}"));
    }

    /// The names in a folder. Those of folders end in a slash.
    #[track_caller]
    pub fn list(&self, folder: &str) -> Vec<String> {
        text(self.ask(&format!("list {folder}"))).lines().map(str::to_owned).collect()
    }

    /// The kernel's `MemAvailable`, in bytes.
    pub fn available_memory(&self) -> u64 {
        self.number("/proc/meminfo", "MemAvailable").expect("Linux has had it since 3.14") * 1024
    }

    /// The most bytes by which the kernel's `Slab` grows during `work`.
    pub fn slab_growth<T>(&self, work: impl FnOnce() -> T) -> (T, u64) {
        // The first look at each process takes slab too.
        self.daemon_id();
        let watch = || {
            let stream = self.send("peak Slab", &[])?;
            // The first reading has been taken once there is something to read.
            self.patiently(&stream, |stream| stream.peek(&mut [0]))?;
            let done = work();
            stream.shutdown(Shutdown::Write)?;
            io::Result::Ok((done, text(self.receive(&stream)?)))
        };
        let (done, readings) = watch().expect("the guest cannot watch its slab");
        let kib: Vec<u64> = readings.lines().flat_map(str::parse).collect();
        let [before, peak] = kib[..] else { panic!("{readings}") };
        (done, (peak - before) << 10)
    }

    /// How many instructions the verifier walked for each of the daemon's programs.
    pub fn verified_instructions(&self) -> Vec<u64> {
        let folder = format!("/proc/{}/fdinfo", self.daemon_id().expect("no daemon runs"));
        let count = |name: &String| self.number(&format!("{folder}/{name}"), "verified_insns");
        self.list(&folder).iter().filter_map(count).collect()
    }

    /// Takes this much of the guest's memory for good, as other programs would.
    pub fn occupy(&self, bytes: u64) {
        self.ask(&format!("occupy {bytes}"));
    }

    #[track_caller]
    fn ask(&self, request: &str) -> Vec<u8> {
        match self.try_ask(request, &[]) {
            Ok(output) => output,
            Err(error) => panic!("the guest cannot {request}: {error}"),
        }
    }

    fn try_ask(&self, request: &str, body: &[u8]) -> io::Result<Vec<u8>> {
        let stream = self.send(request, body)?;
        if !request.starts_with("run ") {
            stream.shutdown(Shutdown::Write)?;
        }
        self.receive(&stream)
    }

    fn send(&self, request: &str, body: &[u8]) -> io::Result<TcpStream> {
        self.assert_no_panic();
        let mut stream = self.node.enter(|| TcpStream::connect_timeout(&INIT, patience()))?;
        stream.write_all(&[request.as_bytes(), b"\n", body].concat())?;
        Ok(stream)
    }

    fn receive(&self, stream: &TcpStream) -> io::Result<Vec<u8>> {
        let mut reply = Vec::new();
        self.patiently(stream, |mut stream| stream.read_to_end(&mut reply))?;
        match reply.strip_suffix(b"\nok") {
            Some(output) => Ok(output.to_vec()),
            None => Err(io::Error::other(text(reply))),
        }
    }

    /// A whole download may pass in silence. So does a panic, which only the console shows.
    fn patiently(
        &self,
        stream: &TcpStream,
        mut read: impl FnMut(&TcpStream) -> io::Result<usize>,
    ) -> io::Result<usize> {
        stream.set_read_timeout(Some(Duration::from_millis(500)))?;
        let end = Instant::now() + 5 * patience();
        loop {
            match read(stream) {
                Err(error) if error.kind() == ErrorKind::WouldBlock && Instant::now() < end => {
                    self.assert_no_panic();
                }
                result => return result,
            }
        }
    }

    fn kernel_panic(&self) -> Option<String> {
        let console = self.qemu.log();
        // A line that has no end yet may lack the reason.
        let (reason, _) = console.split_once("Kernel panic - not syncing: ")?.1.split_once('\n')?;
        Some(format!("the kernel of N{} has panicked: {reason}", self.node.number()))
    }

    fn assert_no_panic(&self) {
        if let Some(message) = self.kernel_panic() {
            panic!("{message}");
        }
    }
}

fn text(bytes: Vec<u8>) -> String {
    String::from_utf8_lossy(&bytes).into_owned()
}

/// Fails the test if the kernel has complained, or has killed a process for lack of memory.
impl Drop for Guest {
    fn drop(&mut self) {
        if std::thread::panicking() {
            // The test may have seen no more than a client's timeout.
            self.kernel_panic().inspect(|message| eprintln!("{message}"));
        } else {
            self.assert_no_panic();
            let console = self.qemu.log();
            let faults = ["WARNING:", "BUG:", "Oops", "Out of memory", "Kernel panic"];
            assert!(!faults.iter().any(|fault| console.contains(fault)), "{console}");
        }
    }
}

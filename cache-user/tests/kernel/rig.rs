//! The loaded programs on one interface, in a network namespace of the test's own.

use std::net::SocketAddr;
use std::process::Command;
use std::sync::Mutex;

use aya::programs::{SchedClassifier, TestRun, TestRunOptions, Xdp};
use cache_common::maps::{Access, Event, Features, IndexEntry, Policy, Punt};
use cache_common::wire::{DEFAULT_PORT, FrameSet, Header, Kind, Prefix, Request};
use cache_common::{Addr, ItemId, Outcome, Time, Version};
use cache_user::kernel::{self, Budget, Kernel, Mode, Record, Rings};
use nix::sched::{CloneFlags, unshare};
use zerocopy::IntoBytes;

use crate::datagram::{Checksum, Datagram, NEIGHBOUR_MAC, ROUTER_MAC};
use crate::tap::Tap;

pub const INTERFACE: &str = "air0";
pub const REQUESTER_PORT: u16 = 40_000;

/// What a program did with a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Passed,
    Returned,
    Dropped,
}

pub struct Rig {
    pub kernel: Kernel,
    pub rings: Rings,
    pub tap: Tap,
    pub ifindex: u32,
}

impl Rig {
    pub fn new() -> Self {
        Self::with(libc::IFF_TAP, Mode::Xdp, Budget::split(8 << 20))
    }

    pub fn with(tap_flags: libc::c_int, mode: Mode, budget: Budget) -> Self {
        Self::loaded(tap_flags, mode, || Kernel::load_object(&object(), budget).unwrap())
    }

    /// As on a 32-bit machine, with the least memory.
    pub fn with_queues() -> Self {
        let load = || Kernel::load_with_queues(&object(), Budget::split(0)).unwrap();
        Self::loaded(libc::IFF_TAP, Mode::Xdp, load)
    }

    fn loaded(tap_flags: libc::c_int, mode: Mode, load: impl Fn() -> (Kernel, Rings)) -> Self {
        unshare(CloneFlags::CLONE_NEWNET).unwrap();
        // Or the stack would send solicitations of its own.
        std::fs::write("/proc/sys/net/ipv6/conf/default/disable_ipv6", "1").unwrap();
        let tap = Tap::create(INTERFACE, tap_flags);
        if tap_flags & libc::IFF_TAP != 0 {
            run(&format!("ip link set dev {INTERFACE} address 02:00:00:00:00:01"));
        }
        run(&format!("ip link set dev {INTERFACE} up"));
        let ifindex = nix::net::if_::if_nametoindex(INTERFACE).unwrap();
        let (mut kernel, rings) = load();
        kernel.attach(INTERFACE, ifindex, mode).unwrap();
        kernel.set_policy(&policy()).unwrap();
        kernel.set_acl(&standings()).unwrap();
        Self { kernel, rings, tap, ifindex }
    }

    /// Runs the TC program, and returns the frame as it left it.
    pub fn tc(&self, frame: &[u8]) -> (Fate, Vec<u8>) {
        self.tc_merged(frame, 0)
    }

    pub fn tc_merged(&self, frame: &[u8], gso_size: u32) -> (Fate, Vec<u8>) {
        // `struct __sk_buff`.
        let mut context = [0_u32; 48];
        (context[10], context[44]) = (self.ifindex, gso_size);
        let program = self.kernel.programs().program(kernel::TC_ETHERNET).unwrap();
        let program: &SchedClassifier = program.try_into().unwrap();
        test_run(program, frame, context.as_bytes(), [u32::MAX, 7, 2])
    }

    pub fn xdp(&self, frame: &[u8]) -> (Fate, Vec<u8>) {
        // `struct xdp_md`.
        let context = [0, frame.len() as u32, 0, self.ifindex, 0, 0];
        let program: &Xdp =
            self.kernel.programs().program(kernel::XDP).unwrap().try_into().unwrap();
        test_run(program, frame, context.as_bytes(), [2, 3, 1])
    }

    pub fn count(&self, outcome: Outcome) -> u64 {
        self.kernel.counters()[outcome as usize]
    }

    pub fn drain(&self) -> (Vec<Event>, Vec<Punt>) {
        let (mut notes, mut hand_ups) = (vec![], vec![]);
        self.rings.drain(|record| match record {
            Record::Note(note) => notes.push(*note),
            Record::HandUp(hand_up) => hand_ups.push(*hand_up),
        });
        (notes, hand_ups)
    }

    /// Holds item `number`, with frames if it is small, and returns its bytes.
    pub fn hold(&mut self, number: u32, len: usize) -> Vec<u8> {
        let bytes = cache_lab::content(&number.to_string(), len);
        assert!(self.kernel.insert(&id(number), held(&bytes), Some(&bytes)));
        bytes
    }
}

/// `codes` are the hook's for passing, returning and dropping.
fn test_run<P>(program: &P, frame: &[u8], context: &[u8], codes: [u32; 3]) -> (Fate, Vec<u8>)
where
    P: for<'a> TestRun<Opts<'a> = TestRunOptions<'a>, Result = aya::programs::TestRunResult>,
{
    let mut out = vec![0; 2048];
    let options = TestRunOptions {
        data_in: Some(frame),
        data_out: Some(&mut out),
        ctx_in: Some(context),
        ..TestRunOptions::new()
    };
    let result = program.test_run(options).unwrap();
    out.truncate(result.data_size_out as usize);
    let code = codes.iter().position(|&code| code == result.return_value).expect("a known code");
    ([Fate::Passed, Fate::Returned, Fate::Dropped][code], out)
}

pub fn object() -> Vec<u8> {
    let other = std::env::var_os("CACHE_EBPF_OBJECT");
    other.map_or_else(|| kernel::OBJECT.to_vec(), |path| std::fs::read(path).unwrap())
}

/// How many cases to generate.
pub fn cases(wanted: usize) -> usize {
    if std::env::var_os("CACHE_SLOW_MACHINE").is_some() { wanted / 25 } else { wanted }
}

/// Between its fork and its exec, one test's child holds every test's programs attached.
pub fn without_other_children<T>(work: impl FnOnce() -> T) -> T {
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock();
    work()
}

pub fn run(command: &str) -> String {
    let output = without_other_children(|| Command::new("sh").args(["-c", command]).output());
    let output = output.unwrap();
    assert!(output.status.success(), "{command}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// The router is host 1. Hosts below 128 may ask.
pub fn host(v4: bool, number: u8) -> Addr {
    let text = if v4 { format!("10.0.0.{number}") } else { format!("fd00::{number:x}") };
    text.parse::<std::net::IpAddr>().unwrap().into()
}

pub fn standings() -> Vec<(ipnet::IpNet, Access)> {
    let allowed = ["10.0.0.0/25", "fd00::/121"].map(|net| (net, Access::ALLOWED));
    let own = ["10.0.0.1/32", "fd00::1/128"].map(|net| (net, Access::LOCAL));
    allowed.into_iter().chain(own).map(|(net, standing)| (net.parse().unwrap(), standing)).collect()
}

pub fn policy() -> Policy {
    Policy {
        alive_until: Time::NEVER,
        v4: host(true, 1),
        v6: host(false, 1),
        port: DEFAULT_PORT,
        duties: Features::INTERCEPT,
        ..Policy::default()
    }
}

pub fn id(number: u32) -> ItemId {
    ItemId::from_hash(blake3::hash(&number.to_be_bytes()).as_bytes())
}

pub fn held(bytes: &[u8]) -> IndexEntry {
    let version = Version::from_hash(blake3::hash(bytes).as_bytes());
    IndexEntry {
        expires: Time(u64::MAX / 2),
        len: bytes.len() as u64,
        version,
        ..IndexEntry::default()
    }
}

/// Host 2 asks host 9 for item `number`.
pub fn request(v4: bool, number: u32) -> Datagram {
    let header = Header {
        prefix: Prefix::new(Kind::REQUEST),
        port: REQUESTER_PORT.into(),
        frames: FrameSet::ALL,
        id: id(number),
        requester: host(v4, 2),
        ..Header::default()
    };
    let request = Request { header, server: host(v4, 9), ..Request::default() };
    Datagram {
        macs: [ROUTER_MAC, NEIGHBOUR_MAC],
        from: SocketAddr::new(header.requester.ip(), REQUESTER_PORT),
        to: SocketAddr::new(request.server.ip(), DEFAULT_PORT),
        ttl: 64,
        payload: request.as_bytes().to_vec(),
    }
}

pub fn request_frame(number: u32) -> Vec<u8> {
    request(true, number).frame(Checksum::Finished)
}

//! The link between two lab routers, and what can be done to it. Everything applies both ways.

use std::fs;

use crate::{Lab, Node};

pub struct Link<'a> {
    pub(crate) lab: &'a Lab,
    pub(crate) ends: [&'a Node; 2],
}

/// What a router calls its interface to router `peer`.
pub(crate) fn device_to(peer: usize) -> String {
    format!("to-n{peer}")
}

/// A small burst makes tbf pace TCP as a slow link would.
fn shaper(rate: &str) -> String {
    format!("tbf rate {rate} burst 3000 latency 200ms")
}

/// Writes one of an interface's files in sysfs.
fn configure(node: &Node, device: &str, file: &str, value: &str) {
    // A router's `/sys` is read-only. This mount ends with the shell.
    node.sh(&format!(
        "mkdir -p sys; mount -t sysfs sysfs sys; echo {value} >sys/class/net/{device}/{file}"
    ));
}

/// The threads that receive for interfaces of this name, in any namespace.
fn napi_threads(device: &str) -> Vec<u32> {
    let entries = fs::read_dir("/proc").unwrap().flatten();
    let ids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    let name = |id: &u32| fs::read_to_string(format!("/proc/{id}/comm")).unwrap_or_default();
    ids.filter(|id| name(id).starts_with(&format!("napi/{device}-"))).collect()
}

impl Link<'_> {
    /// Each end's router, and its name for the interface.
    pub fn devices(&self) -> [(&Node, String); 2] {
        let [a, b] = self.ends;
        [(a, device_to(b.number())), (b, device_to(a.number()))]
    }

    /// Runs a shell script at each end, with the interface in `$DEV`.
    pub fn sh(&self, script: &str) -> [String; 2] {
        self.devices().map(|(node, device)| node.sh(&format!("DEV={device}\n{script}")))
    }

    /// Takes both interfaces down. Their routes go with them.
    pub fn down(&self) {
        self.sh("ip link set dev $DEV down");
    }

    pub fn up(&self) {
        self.adopt();
        self.ends.iter().for_each(|node| self.lab.lay_routes(node));
    }

    /// Deletes both interfaces.
    pub fn remove(&self) {
        let [(node, device), _] = self.devices();
        node.ip(&format!("link delete dev {device}"));
    }

    /// With offload on, which is the default, veth hands over unfinished checksums.
    pub fn checksum_offload(&self, on: bool) {
        let state = if on { "on" } else { "off" };
        self.sh(&format!("ethtool --offload $DEV tx {state} rx {state}"));
    }

    /// Turns GRO on, without which a veth drops what its peer's XDP program sends back.
    pub fn receive_xdp(&self) {
        self.sh("ethtool --offload $DEV gro on");
    }

    /// Has each end receive on one core (RPS). Otherwise veth receives on the sender's.
    pub fn steer(&self, cores: [usize; 2]) {
        for ((node, device), core) in self.devices().iter().zip(cores) {
            configure(node, device, "queues/rx-0/rps_cpus", &format!("{:x}", 1 << core));
        }
    }

    /// Has each end receive in kernel threads of its own (threaded NAPI), and returns their ids.
    /// There are none to be seen from inside a container.
    pub fn receive_in_threads(&self) -> [Vec<u32>; 2] {
        // veth queues for NAPI only what could be merged, and only if the sender could not.
        self.sh("ethtool --offload $DEV gro on tso off");
        self.devices().map(|(node, device)| {
            let before = napi_threads(&device);
            configure(node, &device, "threaded", "1");
            napi_threads(&device).into_iter().filter(|id| !before.contains(id)).collect()
        })
    }

    pub fn mtu(&self, bytes: u16) {
        self.sh(&format!("ip link set dev $DEV mtu {bytes}"));
    }

    /// Limits each direction to `rate`, such as `20mbit`.
    pub fn shape(&self, rate: &str) {
        self.send_single_packets();
        self.sh(&format!("tc qdisc replace dev $DEV root {}", shaper(rate)));
    }

    /// Loses this share of all packets at random. At 100 the link is dead, but looks up.
    pub fn lose(&self, percent: u8) {
        self.send_single_packets();
        match percent.checked_sub(1) {
            Some(highest) => self.drop_matching(&format!("numgen random mod 100 <= {highest}")),
            None => self.mend(),
        }
    }

    /// Loses the packets that an nftables expression matches, in place of any earlier loss.
    pub fn drop_matching(&self, expression: &str) {
        // The programs see a packet before nftables does, so its sender must drop a request. What
        // they send passes no hook of its sender's, so the receiver drops everything else.
        const REQUEST: &str = "udp dport 7222 @th,80,8 1";
        for (node, device) in self.devices() {
            node.nft(&format!(
                "table netdev {device}
                 delete table netdev {device}
                 table netdev {device} {{
                     chain lossy {{
                         {expression} drop
                     }}
                     chain leaving {{
                         type filter hook egress device {device} priority 0
                         {REQUEST} jump lossy
                     }}
                     chain arriving {{
                         type filter hook ingress device {device} priority 0
                         {REQUEST} accept
                         jump lossy
                     }}
                 }}"
            ));
        }
    }

    /// Ends all loss.
    pub fn mend(&self) {
        self.sh("nft add table netdev $DEV; nft delete table netdev $DEV");
    }

    /// The bytes that each end has sent.
    pub fn sent_bytes(&self) -> [u64; 2] {
        self.sh("cat /sys/class/net/$DEV/statistics/tx_bytes").map(|n| n.trim().parse().unwrap())
    }

    pub(crate) fn adopt(&self) {
        self.devices().iter().for_each(|(node, device)| node.adopt(device));
    }

    /// Stops TCP from sending 64 KB as one packet, which would be shaped or lost as one.
    pub fn send_single_packets(&self) {
        self.sh("ip link set dev $DEV gso_max_segs 1");
    }
}

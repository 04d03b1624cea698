//! babeld on a lab router, set up as community meshes do it, only quicker to notice change.

use std::process::Command;

use crate::{Node, Process, RADIO};

const TABLE: u8 = 20;

/// Hellos take airtime there, and a busy channel loses some.
const WIRELESS: &str = "type wireless hello-interval 1 update-interval 16";

pub(crate) fn start(node: &Node) -> Process {
    node.sh(&format!("ip -4 rule add table {TABLE}; ip -6 rule add table {TABLE}"));
    let mut config = format!(
        "export-table {TABLE}
         pid-file babeld.pid
         state-file babeld.state
         smoothing-half-life 0
         random-id true
         skip-kernel-setup true
         default type wired hello-interval 0.5 update-interval 4 v4-via-v6 true\n"
    );
    // With the addresses on the mesh interfaces, babeld would use IPv4 next hops.
    let v4 = node.v4();
    let has_v4 = node.addr().is_ipv4();
    if has_v4 {
        node.ip(&format!("address add {v4} dev lo"));
    }
    for device in node.interfaces() {
        if has_v4 {
            node.ip(&format!("address delete {v4}/32 dev {device}"));
        }
        let kind = if device == RADIO { WIRELESS } else { "" };
        config += &format!("interface {device} {kind}\n");
    }
    config += "redistribute local ip 10.0.0.0/9 allow\nredistribute local ip fd00::/16 allow\n";
    node.write("babeld.conf", config + "redistribute local deny\n");
    node.spawn(Command::new("babeld").args(["-c", "babeld.conf"]))
}

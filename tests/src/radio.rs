//! Simulated Wi-Fi radios (`mac80211_hwsim`), which only the guests of `cargo xtask vm` have.

use std::process::Command;

use crate::{Lab, in_guest, wait_until};

/// What each router calls its radio.
pub const RADIO: &str = "radio0";

/// Runs a script outside the lab's namespaces, and returns its output.
pub fn on_machine(script: &str) -> String {
    assert!(in_guest(), "this test changes the whole machine: run it by `cargo xtask vm`");
    let output = Command::new("sh").args(["-ec", script]).output().unwrap();
    assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

impl Lab {
    /// Gives each router one ad hoc radio as its mesh interface, which hears only the routers
    /// before and after it. The radios of an earlier test disappear.
    pub fn chain_radios(&self) {
        let count = self.nodes().len();
        let phys = on_machine(&format!(
            "[ ! -d /sys/module/mac80211_hwsim ] || rmmod mac80211_hwsim
             modprobe mac80211_hwsim radios={count}
             [ -d /sys/kernel/debug/ieee80211 ] || mount -t debugfs none /sys/kernel/debug
             ls /sys/class/ieee80211"
        ));
        for (node, phy) in self.nodes().iter().zip(phys.split_whitespace()) {
            // Radios hear each other if they share a bit.
            let groups = 0b11 << node.number();
            on_machine(&format!(
                "echo {groups} >/sys/kernel/debug/ieee80211/{phy}/hwsim/group
                 iw phy {phy} set netns name {}",
                node.netns()
            ));
            node.sh(&format!(
                "ip link set dev $(basename /sys/class/net/wlan*) name {RADIO}
                 iw dev {RADIO} set type ibss; ip link set dev {RADIO} up
                 iw dev {RADIO} ibss join mesh 2412 fixed-freq 02:ca:ff:ee:ba:be"
            ));
            node.adopt(RADIO);
        }
        for node in self.nodes() {
            let in_range = usize::from(node.number() > 1) + usize::from(node.number() < count);
            wait_until("the radios to meet", || {
                node.sh(&format!("iw dev {RADIO} station dump")).matches("Station").count()
                    == in_range
            });
        }
    }
}

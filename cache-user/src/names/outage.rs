//! Finds out that DNS is gone, keeps the hosts file while it is, and empties that when it is back.
//!
//! A client that cannot resolve a name sends no request, so nothing else need have noticed.

use log::{info, warn};
use tokio::sync::watch::Sender;
use tokio::time::{Instant, sleep, timeout};

use super::host_name::HostName;
use super::hosts_file::HostsFile;
use super::mesh::MeshHosts;
use super::resolver::Resolver;
use crate::timers::{
    DNS_PROBE_EVERY, DNS_RECHECK_EVERY, DNS_ROUND_PAUSE, HOSTS_FIRST_REPEAT, HOSTS_LAST_REPEAT,
};

/// A resolver upstream may answer the cheap probe from its cache, so each sixth is not cheap.
const THOROUGH_EVERY: usize = 6;

/// Six seconds of them. With a fifth of the packets lost each way, all fail once in four million.
const TRIES_TO_BE_GONE: usize = 15;
const TRIES_FOR_A_NAME: usize = 3;

/// `is_gone` is told when an outage begins and ends.
pub(crate) async fn bridge_outages(mut file: HostsFile, hosts: &MeshHosts, is_gone: &Sender<bool>) {
    for probe in (0..THOROUGH_EVERY).cycle() {
        // A new socket, so that no answer to an earlier probe counts.
        match Resolver::open() {
            Ok(mut resolver) => {
                let seems_alive = probe > 0 && resolver.seems_alive().await;
                if !seems_alive && !resolver.is_alive(TRIES_TO_BE_GONE).await {
                    is_gone.send_replace(true);
                    bridge(&mut file, hosts, &mut resolver).await;
                    is_gone.send_replace(false);
                    hosts.forget();
                }
            }
            Err(error) => warn!("cannot check DNS: {error}"),
        }
        // An uplink that has just gone has probably taken DNS with it.
        let was_down = hosts.is_uplink_down();
        let goes_down = async {
            while was_down || !hosts.is_uplink_down() {
                sleep(DNS_ROUND_PAUSE).await;
            }
        };
        _ = timeout(DNS_PROBE_EVERY, goes_down).await;
    }
}

/// Returns when DNS is back and the entries are gone.
async fn bridge(file: &mut HostsFile, hosts: &MeshHosts, resolver: &mut Resolver) {
    warn!("DNS is gone, so the hosts that the mesh holds go into --hosts-file");
    let (mut entries, mut is_written) = (Vec::new(), true);
    let (mut ask_at, mut repeat) = (Instant::now(), HOSTS_FIRST_REPEAT);
    let (mut checked, mut recheck_at) = (Vec::new(), Instant::now());
    loop {
        if Instant::now() >= ask_at && hosts.ask() {
            ask_at = Instant::now() + repeat.mul_f32(rand::random_range(0.8..1.0));
            repeat = HOSTS_LAST_REPEAT.min(2 * repeat);
        }
        let is_back = resolver.is_alive(1).await;
        let mut wanted = if is_back { Vec::new() } else { hosts.known().await };
        // A name that a server inside the mesh answers for keeps its real address.
        if Instant::now() >= recheck_at {
            (checked, recheck_at) = (Vec::new(), Instant::now() + DNS_RECHECK_EVERY);
        }
        let is_new = |it: &&HostName| !entries.contains(*it) && !checked.contains(*it);
        let new = wanted.iter().filter(is_new).cloned().collect();
        let failing = resolver.unanswered(new, TRIES_FOR_A_NAME).await;
        checked.clone_from(&wanted);
        wanted.retain(|it| entries.contains(it) || failing.contains(it));
        if !is_written || !failing.is_empty() || wanted.len() != entries.len() {
            let written = file.write(&wanted).await;
            if let (Err(error), true) = (&written, is_written) {
                warn!("cannot write --hosts-file: {error}");
            }
            (entries, is_written) = (wanted, written.is_ok());
            // A reload empties the name server's cache, which may be what had answered.
            checked.clear();
        }
        if is_back && is_written {
            return info!("DNS is back, and --hosts-file is empty");
        }
        sleep(DNS_ROUND_PAUSE).await;
    }
}

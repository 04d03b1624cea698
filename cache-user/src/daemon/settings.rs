//! `--print-settings`: what a service manager must know before it starts or replaces the daemon.

use std::fmt::Display;
use std::io::ErrorKind;
use std::net::{Ipv4Addr, SocketAddr};

use cache_core::Addresses;

use super::attach;
use crate::config::Config;
use crate::http::Proxy;
use crate::names::HostsFile;
use crate::net::{Inventory, reserve};

fn line(key: &str, value: &dyn Display) {
    println!("{key}={}", value.to_string().replace('\n', " "));
}

/// Prints the settings that change only with a restart, and then what would stop a start now.
pub(super) fn print(config: &Config, inventory: &Inventory) {
    let flags = &config.flags;
    line("listen", &flags.listen);
    line("admin", &flags.admin);
    flags.portal.iter().for_each(|addr| line("portal", addr));
    line("port", &flags.port);
    line("datapath", &format!("{:?}", flags.datapath).to_lowercase());
    flags.intercept.iter().for_each(|name| line("intercept", name));
    line("intercept-port", &flags.intercept_port);
    line("apt-cacher-ng", &flags.apt_cacher_ng);
    flags.hosts_file.iter().for_each(|path| line("hosts-file", &path.display()));
    flags.hosts_reload.iter().for_each(|command| line("hosts-reload", command));
    flags.store.iter().for_each(|path| line("store", &path.display()));

    let any = |port| SocketAddr::from((Ipv4Addr::UNSPECIFIED, port));
    let listeners = [
        Some(flags.listen),
        Some(flags.admin),
        Some(any(flags.port)),
        flags.portal,
        config.apt_cacher_listener(),
        flags.intercept.first().map(|_| any(flags.intercept_port)),
    ];
    for addr in listeners.into_iter().flatten() {
        line("tcp-port", &addr.port());
        match reserve(addr) {
            Ok(_) => {}
            Err(error) if error.kind() == ErrorKind::AddrInUse => line("taken", &addr.port()),
            Err(error) => line("missing", &format!("cannot listen on {addr} ({error})")),
        }
    }
    let needs = [
        attach::require_named(inventory, flags),
        Proxy::check(config.http(&Addresses::default())),
        flags.hosts_file.as_deref().map_or(Ok(()), HostsFile::check),
    ];
    for error in needs.into_iter().filter_map(Result::err) {
        line("missing", &format!("{error:#}"));
    }
}

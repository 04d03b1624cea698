//! `--print-settings`: what a service manager must know before it starts or replaces the daemon.

use std::fmt::Display;
use std::io::ErrorKind;
use std::mem::replace;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;

use cache_core::Addresses;

use super::attach;
use crate::config::{Config, Flags};
use crate::names::HostsFile;
use crate::net::{Inventory, reserve};
use crate::proxy::Proxy;

fn line(key: &str, value: &dyn Display) {
    println!("{key}={}", value.to_string().replace('\n', " "));
}

/// Names each key that changes only with a restart, its flag, and the values to print of that.
macro_rules! fixed_keys {
    ($($key:literal: $flag:ident => $values:expr,)*) => {
        fn print_fixed(flags: &Flags) {
            $(
                let $flag = &flags.$flag;
                $values.into_iter().for_each(|value| line($key, &value));
            )*
        }

        /// Gives those keys their `old` values again, and returns the ones that had changed.
        pub(super) fn keep_fixed(old: &Flags, new: &mut Flags) -> Vec<&'static str> {
            let all = [$(($key, replace(&mut new.$flag, old.$flag.to_owned()) != old.$flag)),*];
            all.iter().filter(|(_, changed)| *changed).map(|(key, _)| *key).collect()
        }
    };
}

fixed_keys! {
    "listen": listen => [listen],
    "admin": admin => [admin],
    "portal": portal => portal,
    "port": port => [port],
    "datapath": datapath => [format!("{datapath:?}").to_lowercase()],
    "intercept": intercept => intercept,
    "intercept-port": intercept_port => [intercept_port],
    "apt-cacher-ng": apt_cacher_ng => [apt_cacher_ng],
    "hosts-file": hosts_file => hosts_file.as_deref().map(Path::display),
    "hosts-reload": hosts_reload => hosts_reload,
    "store": store => store.as_deref().map(Path::display),
}

/// Prints the settings that change only with a restart, and then what would stop a start now.
pub(super) fn print(config: &Config, inventory: &Inventory) {
    let flags = &config.flags;
    print_fixed(flags);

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
        Proxy::check(config.proxy_options(&Addresses::default())),
        flags.hosts_file.as_deref().map_or(Ok(()), HostsFile::check),
    ];
    for error in needs.into_iter().filter_map(Result::err) {
        line("missing", &format!("{error:#}"));
    }
}

//! The daemon's settings: flags, and a TOML file with the same names.

pub(crate) mod file;
mod flags;
pub(crate) mod keys;

use std::ffi::OsString;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::LazyLock;

use anyhow::{Context, Result, ensure};
use cache_core::quantity::Size;
use cache_core::{Addresses, Capacity, ServedHosts, Settings, Signer, Trust};
use clap::parser::ValueSource;
use clap::{ArgMatches, FromArgMatches};

use crate::os::Ram;
use crate::pins::{self, PinSpec};
use crate::portal::Greeting;
use crate::proxy::clients::locate;
use crate::proxy::items::mirror_list;
use crate::proxy::options;
use crate::rules::treatment::Rule;
use crate::sorted::SortedMap;
use crate::store;
pub(crate) use file::text_of;
use file::{MAX_REPEATS, command, one_line, word};
pub(crate) use flags::{DEFAULT_ADMIN, DEFAULT_LISTEN, Datapath, Flags, socket, text};

/// Where settings come from. It is read again on SIGHUP.
pub(crate) struct ConfigSource {
    /// The flags as they were typed, by their long names.
    typed: Vec<(String, OsString)>,
    file: Option<PathBuf>,
}

pub(crate) struct Config {
    pub flags: Flags,
    pub settings: Settings,
    pub rules: Vec<Rule>,
    /// The `[[pin]]` tables.
    pins: Vec<PinSpec>,
    pub signer: Option<Signer>,
    pub memory: Size,
}

impl ConfigSource {
    pub(crate) fn new(matches: &ArgMatches) -> Self {
        let mut typed = Vec::new();
        for flag in command().get_arguments() {
            let (id, name) = (flag.get_id().as_str(), flag.get_long().unwrap_or_default());
            if matches.value_source(id) == Some(ValueSource::CommandLine) {
                let values = matches.get_raw(id).into_iter().flatten();
                let takes_value = flag.get_action().takes_values();
                typed.extend(
                    values.map(|value| (name.to_owned(), word(name, takes_value.then_some(value)))),
                );
            }
        }
        Self { typed, file: matches.get_one("config").cloned() }
    }

    pub(crate) fn load(&self) -> Result<Config> {
        let file = self.file.as_deref().map(file::read).transpose()?.unwrap_or_default();
        // A flag replaces the file's key, but `--set` replaces only the setting that it names.
        let overridden =
            |name: &str| name != "set" && self.typed.iter().any(|(typed, _)| typed == name);
        let words = file.flags.iter().filter(|(name, _)| !overridden(name)).chain(&self.typed);
        let mut counts = SortedMap::from_iter([("pin", file.pins.len())]);
        words.clone().for_each(|(name, _)| *counts.get_or_insert_with(name, || 0) += 1);
        for (name, count) in counts {
            ensure!(count <= MAX_REPEATS, "`{name}` may be given at most {MAX_REPEATS} times");
        }
        let matches = command().try_get_matches_from(words.map(|(_, word)| word));
        let flags = matches.and_then(|it| Flags::from_arg_matches(&it));
        let config =
            Config::new(flags.map_err(|error| anyhow::anyhow!(one_line(&error)))?, file.rules)?;
        Ok(Config { pins: file.pins, ..config })
    }
}

/// Read once, since the cache itself makes less available.
static DEFAULT_MEMORY: LazyLock<Size> = LazyLock::new(|| {
    let available = Ram::read().map_or(0, |ram| ram.available);
    Size((available / 5 * 2).clamp(4 << 20, 256 << 20) >> 20 << 20)
});

impl Config {
    fn new(flags: Flags, rules: Vec<Rule>) -> Result<Self> {
        let mut settings = Settings::default();
        for (key, value) in &flags.set {
            settings.set(key, value)?;
        }
        ensure!(
            flags.store.is_some() || flags.store_size.is_none(),
            "--store-size bounds a folder, and none is named: add --store DIR, or use --memory"
        );
        ensure!(
            flags.hosts_reload.is_none() || flags.hosts_file.is_some(),
            "--hosts-reload has a file read again, and none is named: add --hosts-file FILE"
        );
        ensure!(
            flags.portal_text.iter().map(String::len).sum::<usize>() <= flags::PORTAL_TEXT,
            "all --portal-text together may have {} bytes",
            flags::PORTAL_TEXT
        );
        #[cfg(not(feature = "portal"))]
        ensure!(flags.portal.is_none(), crate::small_build::lacks("--portal"));
        let signer = flags.sign.as_deref().map(file::read_secret).transpose().context("--sign")?;
        let memory = flags.memory.unwrap_or_else(|| *DEFAULT_MEMORY);
        ensure!(
            !(1..4096).contains(&memory.0),
            "--memory {0} is in bytes; did you mean {0}M?",
            memory.0
        );
        // A body's pages can take nearly twice its size in addresses, and MIPS has 2 GiB of those.
        ensure!(
            usize::BITS > 32 || memory.0 <= 1 << 30,
            "--memory may be at most 1G on a 32-bit CPU"
        );
        ensure!(
            flags.chunk_index.is_none_or(|size| size.0 <= memory.0 / 4),
            "--chunk-index may be at most a quarter of --memory, which is {memory}"
        );
        Ok(Self { flags, settings, rules, pins: Vec::new(), signer, memory })
    }

    /// The part of `--memory` for the kernel's maps.
    pub(crate) fn kernel_budget(&self) -> u64 {
        self.memory.0 / 4
    }

    pub(crate) fn chunk_index(&self) -> usize {
        self.flags.chunk_index.map_or((self.memory.0 / 64).min(2 << 20), |size| size.0) as usize
    }

    /// The part of `--memory` for the store.
    pub(crate) fn store_budget(&self, with_kernel: bool) -> u64 {
        let maps = if with_kernel { self.kernel_budget() } else { 0 };
        self.memory.0 - maps - store::working_room(self.memory.0)
    }

    pub(crate) fn capacity(&self, with_kernel: bool, with_disk: bool) -> Capacity {
        let disk = self.flags.store_size.map_or(flags::DEFAULT_STORE_SIZE, |size| size.0);
        store::capacity(self.store_budget(with_kernel), with_disk.then_some(disk))
    }

    pub(crate) fn node(
        &self,
        addresses: Addresses,
        capacity: Capacity,
        sockets: bool,
    ) -> cache_core::Config {
        let flags = &self.flags;
        let mut hosts: Vec<_> = flags.serve.iter().map(|site| site.host.clone()).collect();
        let mirrors =
            mirror_list::of_folders(&flags.mirror, &flags.serve).filter(|_| !flags.gateway);
        hosts.extend(mirrors.map(|(host, _)| host));
        hosts.sort();
        hosts.dedup();
        cache_core::Config {
            replacement: flags.replacement,
            settings: self.settings.clone(),
            delivery: flags.delivery,
            sockets,
            port: flags.port,
            servers: flags.server.clone(),
            serves: ServedHosts { gateway: flags.gateway, hosts },
            discovery: true,
            trust: Trust(flags.trust.clone()),
            seed: rand::random(),
            ..cache_core::Config::new(flags.scheme, addresses, capacity)
        }
    }

    /// For a store of this `capacity`.
    pub(crate) fn pin_options(&self, capacity: Capacity) -> pins::PinOptions {
        let flags = &self.flags;
        pins::PinOptions {
            pins: flags.pin.iter().cloned().map(PinSpec::of_url).chain(self.pins.clone()).collect(),
            rate: flags.pin_rate.0,
            duty: flags.pin_duty,
            hours: flags.pin_hours,
            interval: flags.pin_interval.0,
            capacity: capacity.bytes,
            memory: self.memory.0,
            spread_size: flags.spread_size.map(|size| size.0),
            trust: Trust(flags.trust.clone()),
            signer: self.signer.clone(),
        }
    }

    pub(crate) fn greeting(&self) -> Greeting {
        Greeting { title: self.flags.portal_title.clone(), text: self.flags.portal_text.clone() }
    }

    /// Where the proxy listens besides `--listen`.
    pub(crate) fn apt_cacher_listener(&self) -> Option<SocketAddr> {
        let addr = SocketAddr::new(self.flags.listen.ip(), locate::APT_CACHER_PORT);
        (self.flags.apt_cacher_ng && addr != self.flags.listen).then_some(addr)
    }

    /// `addresses` say who may ask.
    pub(crate) fn proxy_options(&self, addresses: &Addresses) -> options::ProxyOptions {
        let flags = &self.flags;
        let hosts: Vec<_> = match flags.listen.ip() {
            any if any.is_unspecified() => addresses.local.iter().map(|addr| addr.ip()).collect(),
            one => vec![one],
        };
        let ports =
            [flags.listen].into_iter().chain(self.apt_cacher_listener()).map(|it| it.port());
        options::ProxyOptions {
            own: ports.flat_map(|port| hosts.iter().map(move |&ip| (ip, port).into())).collect(),
            portal: flags.portal,
            intercept: flags.intercept.clone(),
            apt_cacher_ng: flags.apt_cacher_ng,
            mirrors: flags.mirror.clone(),
            serve: flags.serve.clone(),
            gateway: flags.gateway,
            allow: addresses.allowed.clone(),
            allow_origin: flags.allow_origin.clone(),
            ca_file: flags.ca_file.clone(),
            parent_proxy: flags.parent_proxy.clone(),
            origin_timeout: flags.origin_timeout.0,
            connect_ports: flags.connect_port.clone(),
            rules: self.rules.clone(),
            offline: flags.offline,
        }
    }
}

#[cfg(test)]
mod tests {
    use cache_core::{Hops, Radius, SchemeName};

    use super::*;

    fn load(flags: &str, file: &[u8]) -> Result<Config> {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("cache.toml");
        std::fs::write(&path, file).unwrap();
        let words = flags.split_whitespace().chain(["--config", path.to_str().unwrap()]);
        ConfigSource::new(&command().get_matches_from(words)).load()
    }

    const FILE: &str = "# Café\ninterface = [\"wlan0\", \"wlan1\"]\nscheme = \"coop\"\nmemory = \"64 MiB\"\n\
        gateway = true\nallow_origin = \"10.0.0.1\"\n[coop]\nradius = 3\ntimer = \"90ms\"\n\
        [[rule]]\nmatch = \"*.img\"\nlifetime = \"90s\"\n";

    #[test]
    fn a_file_reads_the_same_in_any_encoding() {
        let windows = FILE.replace('\n', "\r\n");
        let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| {
            text.encode_utf16().flat_map(order).collect::<Vec<_>>()
        };
        let marked = format!("\u{feff}{windows}");
        let forms = [
            FILE.into(),
            marked.clone().into_bytes(),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(FILE, u16::to_le_bytes),
        ];
        for form in forms {
            let config = load("", &form).unwrap();
            assert_eq!(config.flags.interface, ["wlan0", "wlan1"]);
            assert_eq!((config.memory, config.flags.gateway), (Size(64 << 20), true));
            assert_eq!(config.flags.allow_origin, ["10.0.0.1/32".parse().unwrap()]);
            assert_eq!(config.settings.coop_radius, Radius::Fixed(Hops(3)));
            assert_eq!(config.rules[0].lifetime, Some(90));
        }
    }

    #[test]
    fn flags_win() {
        let config =
            load("--interface eth1 --scheme clir --set coop.radius=1", FILE.as_bytes()).unwrap();
        assert_eq!(
            (&config.flags.interface[..], config.flags.scheme),
            (&["eth1".into()][..], SchemeName::Clir)
        );
        assert_eq!(config.settings.coop_radius, Radius::Fixed(Hops(1)));
        assert_eq!(config.settings.coop_timer.to_string(), "90ms");
    }

    #[test]
    fn a_file_may_have_4096_of_each_and_is_refused_past_a_limit() {
        let repeat = |count, line: &str| -> String {
            (0..count).map(|number: usize| line.replace('N', &number.to_string())).collect()
        };
        let pin =
            format!("[[pin]] # why\nurl = 'http://h/{}N'\nspread = true\n\n", "a".repeat(300));
        let rule = "[[rule]]\nmatch = '*.N'\nlifetime = '1h'\n";
        let config = load("", (repeat(4096, &pin) + &repeat(4096, rule)).as_bytes()).unwrap();
        assert_eq!((config.pins.len(), config.rules.len()), (4096, 4096));
        for (flags, file, limit) in [
            ("", repeat(4097, &pin), "`pin` may be given at most 4096"),
            ("--pin http://h/", repeat(4096, &pin), "`pin` may be given at most 4096"),
            ("", repeat(4097, rule), "`rule` may be given at most 4096"),
            ("", format!("mirror = [{}]", repeat(4097, "'/N=http://h',")), "at most 4096"),
            ("", "\n".repeat(1 << 20), "200000 words"),
            ("", repeat(20_000, "N.a.b=1\n"), "200000 words"),
            ("", "#".repeat((2 << 20) + 1), "limit of 2 MiB"),
        ] {
            let error = format!("{:#}", load(flags, file.as_bytes()).err().unwrap());
            assert!(error.contains(limit), "{error}");
        }
    }

    #[test]
    fn a_mistake_gets_its_line_and_its_cure() {
        for (file, line, cure) in [
            ("\n\nmemroy = \"1M\"", 3, "`memory`"),
            ("[coop]\nraduis = 2", 2, "`coop.radius`"),
            ("[coop]\nradius = 9", 2, "1 to 4"),
            ("port = 1\nmemory = \"lots\"", 2, "64M"),
            ("memory = 64M", 1, "quotes"),
            ("port\u{a0}= 1", 1, "not a plain one"),
            ("gateway = \"maybe\"", 1, "true or false"),
            ("scheme = [\"coop\", \"clir\"]", 1, "one value"),
            ("[[rule]]\nmatch = \"*\"\nlifetmie = 1", 3, "`lifetime`"),
            ("[[rule]]\nmatch = \"a.org/*\"", 2, "http://a.org/*"),
            ("\n[[rule]]\nlifetime = 1", 2, "needs `match`"),
            ("[rule]\nmatch = \"*\"", 1, "two brackets"),
            ("[coop]\nradius = 2\nmemory = \"1M\"", 3, "above the first"),
        ] {
            let error = format!("{:#}", load("", file.as_bytes()).err().unwrap());
            assert!(
                error.contains(&format!("cache.toml:{line}: ")) && error.contains(cure),
                "{error}"
            );
            assert_eq!(error.lines().count(), 1, "{error}");
        }
    }
}

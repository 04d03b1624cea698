//! The daemon's life: start, follow the network, reload on SIGHUP, and leave nothing behind.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use ::log::{error, info, warn};
use anyhow::{Context, Result, anyhow};
use cache_core::{AddressCandidates, Addresses};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

use super::{Daemon, attach, check, log, privileges, settings, store};
use crate::config::{Config, ConfigSource, Datapath};
use crate::engine::{self, Setup};
use crate::kernel::{self, Kernel, Rings};
use crate::monitor::Monitor;
use crate::names::{HostsFile, MeshHosts, bridge_outages};
use crate::net::intercept::connections::Connections;
use crate::net::intercept::redirect::{InterceptRules, Unsupported};
use crate::net::{Changes, Datagrams, Inventory, Routes, listen};
use crate::os;
use crate::pins::Pins;
use crate::portal::Portal;
use crate::proxy::Proxy;
use crate::runtime::task;
use crate::timers::{self, RESCAN_GAP};

pub(crate) async fn run(source: ConfigSource) -> Result<()> {
    os::restrain_heap();
    crate::net::raise_descriptor_limit();
    let config = source.load()?;
    log::start(config.flags.log);
    let changes = Changes::watch().context("cannot watch the interfaces")?;
    let inventory = Inventory::take().context("cannot list the interfaces")?;
    if config.flags.print_settings {
        settings::print(&config, &inventory);
        return Ok(());
    }
    attach::require_named(&inventory, &config.flags)?;
    if config.flags.check {
        return check::report(&config, &inventory).await;
    }
    // From here on a signal waits its turn, so that nothing is left attached.
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut hang_up = signal(SignalKind::hangup())?;

    let flags = &config.flags;
    let datagrams =
        Datagrams::bind(flags.port).map_err(|error| taken(&error, flags.port, "--port"))?;
    let any = if datagrams.has_ipv6() {
        Ipv6Addr::UNSPECIFIED.into()
    } else {
        Ipv4Addr::UNSPECIFIED.into()
    };
    let pulls = open(SocketAddr::new(any, flags.port), "--port")?;
    // Tried now, so that its error is the only line. It opens for good once the node is ready.
    drop(
        crate::net::reserve(flags.listen)
            .map_err(|error| taken(&error, flags.listen, "--listen"))?,
    );
    let admin = open(flags.admin, "--admin")?;
    Proxy::check(config.proxy_options(&Addresses::default()))?;

    let kernel = load_kernel(&config)?;
    let (node, store, saved) = store::open(&config, kernel.is_some())?;
    let pin_options = config.pin_options(node.catalog().capacity());
    let (routes, signer) = (Routes::open()?, config.signer.clone());
    let (cache, engine, inspector) =
        engine::assemble(Setup { node, store, routes, datagrams, kernel, signer });
    let proxy = Proxy::new(cache.clone(), config.proxy_options(&Addresses::default()))?;
    let pins = Pins::new(cache.clone(), proxy.clone(), pin_options, saved);
    let hosts = MeshHosts::start(cache.clone(), proxy.clone(), pins.clone());
    let portal = Portal::start(cache.clone(), proxy.clone(), pins.clone(), config.greeting());
    let folder = config.flags.store.as_deref().filter(|_| engine.has_disk());
    let monitor = Monitor::new(cache, inspector, pins.clone(), folder);
    let (dns_is_gone, without_dns) = watch::channel(false);
    let mut daemon = Daemon {
        source,
        config,
        engine: engine.clone(),
        hard_interfaces: Default::default(),
        proxy: proxy.clone(),
        pins: pins.clone(),
        portal,
        intercept_rules: None,
        intercepted: Connections::default(),
        without_dns,
        candidates: AddressCandidates::default(),
    };

    let life = async {
        for line in attach::substitutions(&inventory, &daemon.config.flags.interface) {
            info!("{line}");
        }
        daemon.follow(&inventory, attach::Errors::Fatal)?;
        daemon.serve_unconfigured_clients(any, &inventory)?;
        let hosts_file = daemon.open_hosts_file()?;
        daemon.introduce();
        let clients = open(daemon.config.flags.listen, "--listen")?;
        privileges::narrow(&daemon.config, engine.has_kernel())
            .context("cannot drop capabilities")?;
        let parts = (monitor.clone(), engine.clone(), proxy.clone(), pins.clone());
        task::spawn(crate::admin::serve(admin, parts));
        pins.start();
        monitor.start();
        let mut naming = Box::pin(async {
            match hosts_file {
                Some(file) => bridge_outages(file, &hosts, &dns_is_gone).await,
                None => std::future::pending().await,
            }
        });
        let (mut running, mut serving) =
            (Box::pin(engine.run(pulls, proxy.origin())), Box::pin(proxy.serve(clients)));
        let (mut rescan_at, mut scanned) = (None, Instant::now());
        let mut hook_checks = tokio::time::interval(timers::HOOK_CHECK);
        hook_checks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        os::unmap_idle_code();
        loop {
            tokio::select! {
                failed = &mut running => return failed.context("the mesh's socket failed"),
                () = &mut serving => return Ok(()),
                () = &mut naming => return Ok(()),
                _ = daemon.without_dns.changed() => daemon.rescan(),
                changed = changes.next() => {
                    changed.context("cannot watch the interfaces")?;
                    engine.forget_routes();
                    rescan_at = Some(scanned + RESCAN_GAP);
                }
                () = sleep_until(rescan_at.unwrap_or(scanned)), if rescan_at.is_some() => {
                    (rescan_at, scanned) = (None, Instant::now());
                    daemon.rescan();
                }
                _ = hook_checks.tick() => daemon.restore_hooks(),
                _ = hang_up.recv() => match daemon.reload() {
                    Ok(()) => info!("settings reloaded"),
                    Err(error) => error!("keeping the old settings: {error:#}"),
                },
                _ = terminate.recv() => break,
                _ = interrupt.recv() => break,
            }
        }
        // The proxy's port refuses new clients, so that they do not wait for the drain.
        drop(serving);
        tokio::join!(pins.stop(), monitor.stop());
        if let Some(intercept_rules) = &mut daemon.intercept_rules {
            intercept_rules.stop()?;
            drop(naming);
            tokio::select! {
                _ = running => {}
                () = daemon.intercepted.drain() => {}
            }
        }
        Ok(())
    };
    let ended = life.await;
    engine.shut_down();
    ended
}

fn taken(error: &io::Error, what: impl std::fmt::Display, flag: &str) -> anyhow::Error {
    let cure = match error.kind() {
        io::ErrorKind::AddrInUse => "stop whatever has it, or choose another with",
        io::ErrorKind::PermissionDenied => "run as root, or choose a port above 1023 with",
        _ => "choose an address of this machine with",
    };
    anyhow!("cannot listen on {what} ({error}): {cure} {flag}")
}

fn open(addr: SocketAddr, flag: &str) -> Result<TcpListener> {
    listen(addr).map_err(|error| taken(&error, addr, flag))
}

/// `None` for the socket datapath.
fn load_kernel(config: &Config) -> Result<Option<(Kernel, Rings)>, kernel::Error> {
    match config.flags.datapath {
        Datapath::Socket => Ok(None),
        Datapath::Xdp | Datapath::Tc => Kernel::load(config.kernel_budget()).map(Some),
        Datapath::Auto => {
            let loaded = Kernel::load(config.kernel_budget());
            Ok(loaded.inspect_err(|why| warn!("falling back to the socket datapath: {why}")).ok())
        }
    }
}

impl Daemon {
    /// What an operator should know at the start.
    fn introduce(&self) {
        let flags = &self.config.flags;
        if self.engine.interfaces().is_empty() {
            warn!(
                "no mesh interface found, so this is a local cache for now; name one with --interface"
            );
        }
        let signed = if flags.sign.is_some() { "signed" } else { "unsigned" };
        let sites = flags.serve.iter().map(|site| site.name());
        for what in flags.gateway.then(|| "the web".to_owned()).into_iter().chain(sites) {
            info!("serving {what} to the mesh, {signed}");
        }
        if flags.trust.is_empty() {
            info!("no --trust key is given, so any mesh member is trusted");
        }
        let (version, scheme, memory) =
            (env!("CARGO_PKG_VERSION"), flags.scheme, self.config.memory);
        info!(
            "cache-user {version}: scheme {scheme}, {memory}, proxy at {}, status at http://{}/",
            flags.listen, flags.admin
        );
    }

    /// Opens the ports for clients that have no proxy setting. `any` is the wildcard address.
    fn serve_unconfigured_clients(&mut self, any: IpAddr, inventory: &Inventory) -> Result<()> {
        if let Some(addr) = self.config.apt_cacher_listener() {
            let (listener, proxy) =
                (open(addr, "--listen, or drop --apt-cacher-ng")?, self.proxy.clone());
            task::spawn(async move { proxy.serve(listener).await });
        }
        if let Some(addr) = self.config.flags.portal {
            let (listener, proxy) = (open(addr, "--portal")?, self.proxy.clone());
            task::spawn(async move { proxy.serve_portal(listener).await });
            info!("the residents' page is at http://{addr}/");
        }
        let (names, port) = (&self.config.flags.intercept, self.config.flags.intercept_port);
        if !names.is_empty() {
            match self.intercept((any, port).into(), inventory) {
                Err(error) if error.is::<Unsupported>() => {
                    self.intercept_rules = None;
                    let problem = format!("{error}. Port 80 is left alone until a restart");
                    warn!("{problem}");
                    self.engine.report_problem(problem);
                }
                started => started?,
            }
        }
        Ok(())
    }

    fn intercept(&mut self, addr: SocketAddr, inventory: &Inventory) -> Result<()> {
        // A killed process's descriptors are released from the highest down. So the rules come
        // first, and still translate the resets of the port's connections.
        self.intercept_rules =
            Some(InterceptRules::new(addr.port(), self.config.flags.hosts_file.is_some())?);
        let listener = open(addr, "--intercept-port")?;
        self.redirect(inventory)?;
        let (proxy, intercepted) = (self.proxy.clone(), self.intercepted.clone());
        task::spawn(async move { proxy.serve_intercepted(listener, intercepted).await });
        info!("intercepting port 80 from {}", self.config.flags.intercept.join(", "));
        Ok(())
    }

    fn open_hosts_file(&self) -> Result<Option<HostsFile>> {
        let flags = &self.config.flags;
        let Some(path) = &flags.hosts_file else { return Ok(None) };
        if flags.intercept.is_empty() {
            warn!("--hosts-file is not used, because only --intercept serves its addresses");
            return Ok(None);
        }
        if self.intercept_rules.is_none() {
            return Ok(None);
        }
        HostsFile::open(path, flags.hosts_reload.as_deref().unwrap_or_default()).map(Some)
    }

    /// Brings the rules of `--intercept` in line with the settings and the interfaces.
    fn redirect(&mut self, inventory: &Inventory) -> Result<()> {
        let Some(intercept_rules) = &mut self.intercept_rules else { return Ok(()) };
        let options = self.config.proxy_options(&Addresses::default());
        intercept_rules.update(
            &options.intercept,
            &options.allow_origin,
            *self.without_dns.borrow(),
            inventory,
        )
    }

    fn rescan(&mut self) {
        let inventory = Inventory::take().context("cannot list the interfaces");
        let follow = |it| self.redirect(&it).and(self.follow(&it, attach::Errors::Logged));
        if let Err(error) = inventory.and_then(follow) {
            warn!("{error:#}");
        }
    }

    /// Takes the new settings whole, or none of them.
    fn reload(&mut self) -> Result<()> {
        let mut config = self.source.load()?;
        let fixed = settings::keep_fixed(&self.config.flags, &mut config.flags);
        let cache_core::Config { addresses, sockets, .. } = self.engine.config();
        self.pins
            .check(&config.pin_options(self.engine.config().capacity))
            .map_err(|why| anyhow!(why))?;
        self.proxy.reload(config.proxy_options(&addresses))?;
        for key in fixed {
            warn!("`{key}` changes only with a restart");
        }
        ::log::set_max_level(config.flags.log);
        let with_kernel = self.engine.has_kernel();
        if with_kernel && config.kernel_budget() != self.config.kernel_budget() {
            warn!("the kernel's maps take their share of the new `memory` only after a restart");
        }
        let node =
            config.node(addresses, config.capacity(with_kernel, self.engine.has_disk()), sockets);
        self.pins.reconfigure(config.pin_options(node.capacity));
        self.engine.reconfigure(node, config.signer.clone(), config.store_budget(with_kernel));
        self.engine.set_chunk_index(config.chunk_index());
        self.portal.set_greeting(config.greeting());
        self.config = config;
        self.rescan();
        os::trim_heap();
        Ok(())
    }
}

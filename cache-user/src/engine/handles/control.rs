//! The engine as the daemon's life sees it: starting, changing and stopping it.

use std::io;
use std::rc::Rc;
use std::time::Duration;

use cache_common::maps::Access;
use cache_core::{Addr, AddressCandidates, Addresses, Config, Hops, LinkPeers, Signer};
use ipnet::IpNet;
use tokio::net::TcpListener;

use crate::engine::peers::upload;
use crate::engine::{Control, Origin, event_loop, memory};
use crate::kernel::{self, Hook, Mode};
use crate::net::{IfIndex, KernelRoute, MeshInterface};
use crate::os::now;
use crate::runtime::task;
use crate::sorted::SortedMap;

impl Control {
    /// Runs until a socket or a ring fails. Other daemons pull through `listener`.
    pub(crate) async fn run(
        &self,
        listener: TcpListener,
        origin: Rc<dyn Origin>,
    ) -> io::Result<()> {
        self.0.origin.get_or_init(|| origin);
        task::spawn(upload::accept(self.0.clone(), listener));
        event_loop::run(&self.0).await
    }

    /// Detaches the programs, and leaves the store's clock exact.
    pub(crate) fn shut_down(&self) {
        self.0.host.with(|host| {
            host.maps = None;
            host.store.tick(now(), true);
        });
    }

    pub(crate) fn has_kernel(&self) -> bool {
        self.0.host.with(|host| host.maps.is_some())
    }

    pub(crate) fn has_disk(&self) -> bool {
        self.0.host.with(|host| host.store.has_disk())
    }

    /// The node's present settings.
    pub(crate) fn config(&self) -> Config {
        self.0.host.with(|host| host.node.config().clone())
    }

    /// Takes new settings. Items stay, but for those that new keys did not sign.
    pub(crate) fn reconfigure(
        &self,
        mut config: Config,
        signer: Option<Signer>,
        memory_budget: u64,
    ) {
        let keys_change = self.0.host.with(|host| {
            host.node.report_uplink(signer.clone());
            if host.signer.as_ref().map(|it| &it.0) != signer.as_ref().map(|it| &it.0) {
                host.problems.forget_distrust();
                host.event(|node| node.purge_unverified());
            }
            host.signer = signer;
            host.limit.configured = memory_budget;
            host.store.set_budget(host.store_limit());
            if !host.store.has_disk() {
                config.capacity.bytes = host.store.budget();
            }
            host.node.config().trust != config.trust
        });
        self.0.event(|node| node.reconfigure(config));
        if keys_change {
            self.drop_untrusted();
        }
    }

    pub(crate) fn set_chunk_index(&self, bytes: usize) {
        self.0.host.with(|host| host.node.use_recipes(bytes));
    }

    /// Has `status` list a problem for as long as the daemon runs.
    pub(crate) fn report_problem(&self, words: String) {
        self.0.host.with(|host| host.problems.since_start.push(words));
    }

    /// Empties the RAM, and keeps it nearly empty for `period`. Returns how many bytes it held.
    pub(crate) fn free(&self, period: Duration, pins_too: bool) -> u64 {
        memory::free(&self.0, period, pins_too)
    }

    /// Files are checked when they are read.
    fn drop_untrusted(&self) {
        self.0.offers.clear();
        self.0.host.with(|host| {
            let foreign = host.node.catalog().iter().filter(|(_, entry)| entry.distance != Hops(0));
            let foreign: Vec<_> = foreign.map(|(id, _)| id).collect();
            host.store.set_trust(host.node.config().trust.clone(), &foreign);
            if let Some(maps) = &mut host.maps {
                foreign.iter().for_each(|id| maps.kernel.remove(id));
            }
        });
        self.0.event(|node| node.purge_unverified());
    }

    /// The routing table has changed.
    pub(crate) fn forget_routes(&self) {
        self.0.host.with(|host| host.routes.forget_all());
    }

    pub(crate) fn route(&self, to: &Addr) -> Option<KernelRoute> {
        self.0.host.with(|host| host.routes.lookup(to, now()))
    }

    /// The node chooses among them, so call this after [`Self::set_addresses`].
    pub(crate) fn set_address_candidates(&self, candidates: AddressCandidates) {
        self.0.event(|node| node.set_address_candidates(candidates));
        self.0.host.with(|host| host.write_policy());
    }

    /// The other routers on each mesh interface.
    pub(crate) fn set_link_peers(&self, links: impl IntoIterator<Item = (IfIndex, LinkPeers)>) {
        let links = links.into_iter().map(|(index, peers)| (index.0, peers)).collect();
        self.0.event(|node| node.set_link_peers(links));
    }

    pub(crate) fn set_addresses(&self, addresses: Addresses) -> Result<(), kernel::Error> {
        let local = addresses.local.iter().map(|addr| (IpNet::from(addr.ip()), Access::LOCAL));
        let mut acl: Vec<_> = local.collect();
        let others = addresses.allowed.iter().filter(|net| acl.iter().all(|(own, _)| own != *net));
        acl.extend(others.map(|net| (*net, Access::ALLOWED)).collect::<Vec<_>>());
        self.0.host.with(|host| {
            host.maps.iter_mut().try_for_each(|maps| maps.kernel.set_acl(&acl))?;
            host.node.set_addresses(addresses);
            host.write_policy();
            Ok(())
        })
    }

    pub(crate) fn interfaces(&self) -> SortedMap<IfIndex, MeshInterface> {
        self.0.host.with(|host| host.interfaces.clone())
    }

    /// `None` if the programs are not loaded.
    pub(crate) fn attach(
        &self,
        name: &str,
        index: IfIndex,
        mode: Mode,
    ) -> Option<Result<Hook, kernel::Error>> {
        self.0.host.with(|host| Some(host.maps.as_mut()?.kernel.attach(name, index.0, mode)))
    }

    /// `None` if the programs were never attached there.
    pub(crate) fn restore(
        &self,
        name: &str,
        index: IfIndex,
    ) -> Option<Result<Hook, kernel::Error>> {
        self.0.host.with(|host| host.maps.as_mut()?.kernel.restore(name, index.0))
    }

    pub(crate) fn detach(&self, index: IfIndex) {
        self.0.host.with(|host| host.maps.iter_mut().for_each(|maps| maps.kernel.detach(index.0)));
    }

    /// With `sockets`, the programs are missing on at least one of them.
    pub(crate) fn set_interfaces(
        &self,
        interfaces: SortedMap<IfIndex, MeshInterface>,
        sockets: bool,
    ) {
        self.0.host.with(|host| {
            host.node.set_interfaces(interfaces.len());
            host.node.set_sockets(sockets);
            host.interfaces = interfaces;
        });
    }

    /// Tells the neighbours that this router is here.
    pub(crate) fn announce(&self) {
        self.0.event(|node| node.start());
    }
}

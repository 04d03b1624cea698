//! The engine as the HTTP proxy sees it.

use std::ops::Range;
use std::rc::Rc;

use cache_common::wire::FRAME_PAYLOAD;
use cache_core::pieces::File;
use cache_core::replication::MeshQuery;
use cache_core::transfer::{Pass, PassDownload};
use cache_core::wire::PiecePull;
use cache_core::{
    Addr, Failure, FetchOptions, FetchRequest, Head, Hops, ItemId, Key, Provenance, ServedHosts,
    Time, Via,
};

use crate::engine::file_reader::{FileError, FileRead, FileReader};
use crate::engine::peers::pass::PassReader;
use crate::engine::statistics::{Meter, Statistics, Totals, spares_server};
use crate::engine::{Cache, Engine, FetchOutcome, Item, WaiterKind, WritePermit, fetches};
use crate::os::now;

impl Cache {
    /// The address that identifies this node; [`Addr::NONE`] outside a mesh.
    pub(crate) fn address(&self) -> Addr {
        self.0.host.with(|host| host.node.config().addresses.primary())
    }

    /// Whether some server is known for the host `name` in particular.
    pub(crate) fn has_server_for(&self, name: &str) -> bool {
        self.0.host.with(|host| host.node.servers(now()).any(|server| server.serves.names(name)))
    }

    /// Whether another router would be asked for `url`.
    pub(crate) fn has_other_server(&self, url: &str) -> bool {
        self.0.host.event(|node| node.server_for(url)).is_some()
    }

    /// The bytes of memory that the store may take.
    pub(crate) fn memory_budget(&self) -> u64 {
        self.0.host.with(|host| host.store.budget())
    }

    /// This node's copy, fresh or stale.
    pub(crate) fn stored(&self, id: &ItemId) -> Option<Item> {
        self.0.stored(id)
    }

    /// As [`Self::stored`], unless that would open a file only to leave the body in it.
    pub(crate) fn stored_in_memory(&self, id: &ItemId) -> Option<Item> {
        if self.0.host.with(|host| host.store.is_long_on_disk(id)) { None } else { self.stored(id) }
    }

    /// Whether this node fetched `item` from the origin itself.
    pub(crate) fn is_from_origin(&self, item: &Item) -> bool {
        let id = item.head().key().id();
        let distance =
            || self.0.host.with(|host| host.node.catalog().get(&id).map(|it| it.distance));
        match item.provenance().via {
            Via::Local => distance() == Some(Hops(0)),
            via => via == Via::Origin,
        }
    }

    /// An application is answered from the stored `item`.
    pub(crate) fn touch(&self, item: &Item) {
        let id = item.head().key().id();
        self.0.host.event(|node| node.touch(&id));
    }

    /// Gets an item that is not stored, or not fresh. Callers that want the same one share a fetch.
    pub(crate) async fn fetch(
        &self,
        mut request: FetchRequest,
        options: FetchOptions,
    ) -> FetchOutcome {
        // Datagrams would bring the whole body again, but a pull says which body is here.
        let id = request.key.id();
        let stored = self.0.host.with(|host| host.node.catalog().get(&id).map(|it| it.item.len));
        request.pull |= stored.is_some_and(|len| len > FRAME_PAYLOAD as u64);
        fetches::fetch(&self.0, request, options, WaiterKind::Application).await
    }

    /// Gets another copy of an item that an application has begun to use.
    pub(crate) async fn fetch_again(
        &self,
        request: FetchRequest,
        options: FetchOptions,
    ) -> FetchOutcome {
        fetches::fetch(&self.0, request, options, WaiterKind::Reader).await
    }

    /// Has a server send one client's request to the origin. `None` if no other router can.
    pub(crate) async fn pass(&self, pass: Pass) -> Option<Result<PassReader, Failure>> {
        let server = self.0.host.event(|node| node.server_for(pass.url()))?;
        let meter = self.0.meter(pass.host());
        Some(PassReader::open(&self.0, server, PassDownload::new(pass), meter).await)
    }

    /// Asks the router at `addr` something about itself.
    #[cfg(feature = "portal")]
    pub(crate) async fn ask_router(&self, addr: Addr, pass: Pass) -> Result<PassReader, Failure> {
        let router = self.0.endpoint(addr);
        PassReader::open(&self.0, router, PassDownload::unsigned(pass), Default::default()).await
    }

    /// A permit for an item that nobody asked for by this key: a variant, say.
    pub(crate) fn write_permit(&self, key: Key) -> WritePermit {
        let fetch = self.0.event(|node| node.begin_origin_fetch(key.clone()));
        WritePermit::issue(&self.0, fetch, key, false)
    }

    /// Drops every variant of `url`, from the kernel too, and returns how many there were. What is
    /// pinned is only set aside.
    pub(crate) fn purge(&self, url: &str) -> usize {
        let ids = self.ids_of(Key::new(url, "").id());
        self.0.host.with(|host| ids.iter().for_each(|id| host.set_aside_if_pinned(id, None)));
        ids.iter().for_each(|id| self.0.offers.withdraw(id));
        let is_stored =
            |id: &&ItemId| self.0.host.with(|host| host.node.catalog().get(id).is_some());
        let stored = ids.iter().filter(is_stored).count();
        self.0.event(|node| {
            for id in &ids {
                node.purge_pieces(id);
                node.remove(id);
            }
        });
        stored
    }

    /// Drops the pieces of this version of a file.
    pub(crate) fn purge_pieces(&self, file: &File) {
        if self.0.host.with(|host| host.node.catalog().pieces_of(file)) > 0 {
            self.0.event(|node| node.purge_pieces(&file.key().id()));
        }
    }

    /// Reads `bytes` of a large file. With `direct`, its manifest came straight from the origin.
    pub(crate) fn read_file(
        &self,
        file: &File,
        bytes: Range<u64>,
        direct: bool,
    ) -> Result<FileReader, FileError> {
        FileReader::open(&self.0, FileRead { file: file.clone(), direct, is_part: false }, bytes)
    }

    /// The same, for one part of a long download.
    pub(crate) fn read_part(
        &self,
        file: &File,
        bytes: Range<u64>,
        direct: bool,
    ) -> Result<FileReader, FileError> {
        FileReader::open(&self.0, FileRead { file: file.clone(), direct, is_part: true }, bytes)
    }

    /// `file`, with its length if only this node's store knows that.
    pub(crate) fn measure(&self, file: &File) -> File {
        self.0.host.event(|node| node.measure(file))
    }

    /// Whether all these bytes of `file` are here, or believed to be at routers nearby.
    pub(crate) fn is_held_nearby(&self, file: &File, bytes: Range<u64>) -> bool {
        self.0.host.event(|node| node.first_missing_nearby(file, file.pieces_of(bytes))).is_none()
    }

    /// The first of `pieces` that is here, or believed to be at a router nearby.
    pub(crate) fn first_held_nearby(&self, file: &File, pieces: Range<u32>) -> Option<u32> {
        self.0.host.event(|node| node.first_held_nearby(file, pieces))
    }

    /// Whether the store has all these bytes of `file`.
    pub(crate) fn holds(&self, file: &File, bytes: Range<u64>) -> bool {
        self.0.host.event(|node| node.holds(file, bytes))
    }
}

impl Cache {
    /// Figures of the store that nearly any change to it changes.
    pub(crate) fn contents(&self) -> (usize, u64, u64) {
        self.0.host.with(|host| {
            let catalog = host.node.catalog();
            (catalog.len(), catalog.bytes(), catalog.bytes_for_pins())
        })
    }

    /// Visits each item's id, whether it is pinned, and when it was last used.
    pub(crate) fn for_each_item(&self, mut visit: impl FnMut(ItemId, bool, Time) + Send) {
        self.0.host.with(|host| {
            let catalog = host.node.catalog();
            catalog.iter().for_each(|(id, it)| visit(id, catalog.is_pinned(&id), it.last_used()));
        });
    }

    /// It does not count as a use of the item.
    pub(crate) fn key_of(&self, id: &ItemId) -> Option<Key> {
        self.0.host.with(|host| Some(host.store.inspect(id)?.head.key().clone()))
    }

    /// What this node is a server for.
    pub(crate) fn serves(&self) -> ServedHosts {
        self.0.host.with(|host| host.node.config().serves.clone())
    }

    /// The hosts that each server has announced.
    pub(crate) fn announced_hosts(&self) -> Vec<(Addr, Vec<String>)> {
        self.0.host.with(|host| {
            let others = host.node.servers(now()).filter(|it| !it.is_configured());
            others.map(|it| (it.addr, it.serves.hosts.clone())).collect()
        })
    }

    /// For a query whose answers are not reports. Returns whether it went out.
    pub(crate) fn flood_query(&self, query: MeshQuery, radius: Hops) -> bool {
        self.0.event(|node| node.flood_query(query, radius))
    }
}

impl Engine {
    pub(in crate::engine) fn totals(&self) -> Totals {
        let Statistics { totals, uplink_saved } = &self.statistics;
        let framed = self.host.with(|host| host.node.framed_bytes()) as i64;
        Totals { uplink_saved: uplink_saved.get() + framed, ..totals.borrow().clone() }
    }

    pub(in crate::engine) fn meter(&self, name: &str) -> Meter {
        let is_on_web = self.host.with(|host| host.node.is_on_web(name, now()));
        Meter(is_on_web.then(|| Rc::clone(&self.statistics.uplink_saved)))
    }

    pub(in crate::engine) fn item_meter(&self, head: &Head) -> Meter {
        let is_body = head.status() != File::MANIFEST_STATUS;
        if is_body { self.meter(head.key().host()) } else { Meter::default() }
    }

    pub(in crate::engine) fn piece_meter(&self, pull: &PiecePull) -> Meter {
        if pull.is_for_seeds() { Meter::default() } else { self.meter(pull.run.file.key().host()) }
    }
}

impl Cache {
    pub(crate) fn meter(&self, url: &str) -> Meter {
        self.0.meter(url.split(['/', '?']).nth(2).unwrap_or_default())
    }

    /// A client has been answered from `source`, with an item of this length if it is one.
    pub(crate) fn count_answer(&self, source: &Provenance, item_len: Option<u64>) {
        self.0.statistics.count_bytes(source, item_len.unwrap_or(0));
        let totals = &mut *self.0.statistics.totals.borrow_mut();
        let by_kernel = source.kernel && source.via == Via::Path;
        totals.answers[if by_kernel { Via::ALL.len() } else { source.via as usize }] += 1;
        totals.server = source.server_hops.or(totals.server);
        if let Some(server) = totals.server.filter(|_| spares_server(source)) {
            totals.hops_saved += u64::from(server.0.saturating_sub(source.hops.0));
        }
    }

    pub(crate) fn count_failure(&self) {
        self.0.statistics.totals.borrow_mut().failures += 1;
    }
}

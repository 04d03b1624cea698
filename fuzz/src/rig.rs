//! A node for parsed messages to land on. It holds one item and is fetching another.

use std::net::IpAddr;
use std::time::Duration;

use bytes::Bytes;
use cache_common::wire::Header;
use cache_core::schemes::SchemeName;
use cache_core::wire::Message;
use cache_core::{
    Action, Addr, Addresses, Capacity, Config, Delivery, Head, Hops, Host, ItemId, Key, Lifetime,
    Node, Route, SmallItem, Time, Turn, Want,
};

pub fn addr(router: u8) -> Addr {
    IpAddr::from([10, 0, router, 1]).into()
}

pub fn item(url: &str, len: usize) -> SmallItem {
    let head = Head::new(Key::new(url, ""), 200, Lifetime(60), b"etag: \"1\"\r\n");
    SmallItem::new(head.expect("it is short"), &vec![7; len], None)
}

/// Whatever passes a digest must be one of these bodies.
pub fn assert_unchanged(body: &[u8]) {
    assert!(body.iter().all(|&byte| byte == 7), "a changed body was taken");
}

pub fn held() -> SmallItem {
    item("http://mesh/held", 10)
}

pub fn wanted() -> SmallItem {
    item("http://mesh/wanted", 1_100)
}

struct OneItem(SmallItem);

impl Host for OneItem {
    fn route(&mut self, to: &Addr) -> Option<Route> {
        to.is_v4().then_some(Route { next_hop: addr(1), hops: None })
    }

    fn small_item(&mut self, id: &ItemId) -> Option<Bytes> {
        (self.0.head.key().id() == *id).then(|| self.0.encoded().clone())
    }
}

pub struct Rig {
    node: Node,
    host: OneItem,
    now: Time,
    /// Of the last request or search that it sent.
    pub asked: Header,
}

impl Rig {
    /// Router 2, whose server is router 1. The two bytes choose its scheme and its other settings.
    pub fn new([scheme, mode]: [u8; 2]) -> Self {
        let scheme = SchemeName::ALL[usize::from(scheme) % SchemeName::ALL.len()];
        let mut config = Config::new(scheme, Addresses::single(addr(2)), Capacity::bytes(4_000));
        config.servers = vec![(None, addr(1))];
        (config.sockets, config.discovery) = (mode & 1 != 0, mode & 2 != 0);
        config.serves.hosts.extend((mode & 4 != 0).then(|| "served".to_owned()));
        config.delivery = Delivery::ALL[usize::from(mode >> 3) % Delivery::ALL.len()];

        let (node, now) = (Node::new(config), Time(0) + Duration::from_secs(1));
        let mut rig = Self { node, host: OneItem(held()), now, asked: Header::default() };
        let held = rig.host.0.clone();
        let expiry = held.head.lifetime().less(Duration::ZERO).from_now(now);
        rig.node.restore(held.head.key().id(), held.descriptor(expiry), Hops(3), now);
        rig.turn(|turn| {
            turn.start();
            turn.fetch(Want::new(wanted().head.key().clone()));
        });
        rig
    }

    /// Lets time pass.
    pub fn wait(&mut self, span: Duration) {
        self.now = self.now + span;
        self.turn(|turn| turn.handle_timeout());
    }

    /// Gives the node an event, and checks what it does about it.
    pub fn turn(&mut self, event: impl FnOnce(&mut Turn)) {
        event(&mut self.node.at(self.now, &mut self.host));
        while let Some(action) = self.node.poll_action() {
            match action {
                Action::Send { datagram, .. } | Action::Broadcast(datagram) => {
                    match Message::parse(&datagram).expect("the node sent what it cannot read") {
                        Message::Request(query) => self.asked = *query.header(),
                        Message::Search(search) => self.asked = search.header,
                        _ => {}
                    }
                }
                Action::Arrived { item, .. } => {
                    assert_unchanged(&item.body);
                }
                Action::Hint(item) => _ = self.node.at(self.now, &mut self.host).hint(&item),
                _ => {}
            }
        }
        let catalog = self.node.catalog();
        assert!(catalog.bytes() <= catalog.capacity().bytes);
    }
}

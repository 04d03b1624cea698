//! A lab router that speaks the mesh protocol by hand, to send what a daemon never would.

use std::net::UdpSocket;
use std::time::Duration;

use bytes::Bytes;
use cache_common::wire::{DEFAULT_PORT, FrameSet, Header, Kind, Request};
use cache_core::wire::{Frame, Message, Query};
use cache_core::{Addr, Key};
use cache_lab::{Node, wait_for};

pub struct Peer {
    pub socket: UdpSocket,
    pub addr: Addr,
}

impl Peer {
    pub fn on(node: &Node) -> Self {
        let socket = node.enter(|| UdpSocket::bind((node.addr(), DEFAULT_PORT))).unwrap();
        nix::sys::socket::setsockopt(&socket, nix::sys::socket::sockopt::RcvBufForce, &(32 << 20))
            .unwrap();
        socket.set_read_timeout(Some(Duration::from_millis(500))).unwrap();
        Self { socket, addr: node.addr().into() }
    }

    /// An honest request for `url`, for a test to change.
    pub fn query(&self, url: &str, server: &Node) -> Query {
        let key = Key::new(url, "");
        let header = Header {
            tag: rand::random::<u32>().into(),
            port: DEFAULT_PORT.into(),
            frames: FrameSet::ALL,
            id: key.id(),
            requester: self.addr,
            ..Header::default()
        };
        Query::new(
            Request { header, server: server.addr().into(), ..Request::default() },
            Some(&key),
        )
    }

    pub fn ask(&self, query: &Query) {
        self.send(&query.emit(Kind::REQUEST), query.request.server);
    }

    pub fn send(&self, datagram: &[u8], to: Addr) {
        self.socket.send_to(datagram, (to.ip(), DEFAULT_PORT)).unwrap();
    }

    /// The next message but for probes, unless it has gone quiet.
    pub fn receive(&self) -> Option<Message> {
        let mut buffer = [0; 2048];
        loop {
            let len = self.socket.recv(&mut buffer).ok()?;
            match Message::parse(&Bytes::copy_from_slice(&buffer[..len]))
                .expect("a daemon sent junk")
            {
                Message::Zone(zone) if zone.probe(&buffer[..len]).is_some() => {}
                message => return Some(message),
            }
        }
    }

    pub fn next_frame(&self) -> Frame {
        wait_for("a frame", || match self.receive()? {
            Message::Frame(frame) => Some(frame),
            _ => None,
        })
    }

    /// The bytes of the frames that arrive until it goes quiet.
    pub fn frame_bytes(&self) -> usize {
        let payload =
            |message| if let Message::Frame(frame) = message { frame.payload.len() } else { 0 };
        std::iter::from_fn(|| self.receive()).map(payload).sum()
    }
}

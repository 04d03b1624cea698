//! A web server on a lab router that answers as a test tells it to, and records what it was asked.

use std::collections::HashMap;
use std::io::{self, BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::sync::{Arc, Mutex};

use crate::message::{Body, Framing, Headers, header, read_head, write_head};
use crate::{Item, Node, content};

/// A request as the origin saw it.
#[derive(Clone, Debug)]
pub struct Received {
    pub peer: SocketAddr,
    pub method: String,
    /// With its query.
    pub path: String,
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
}

impl Received {
    pub fn header(&self, name: &str) -> Option<String> {
        header(&self.headers, name)
    }
}

/// A well-formed response. [`Origin::script`] sends the other kind.
#[derive(Clone)]
pub struct Reply {
    status: u16,
    headers: Headers,
    body: Arc<[u8]>,
}

impl Reply {
    pub fn new(status: u16, body: impl AsRef<[u8]>) -> Self {
        Self { status, headers: Vec::new(), body: body.as_ref().into() }
    }

    /// A 200 that may be cached for `seconds`.
    pub fn fresh(body: impl AsRef<[u8]>, seconds: u32) -> Self {
        Self::new(200, body).header("Cache-Control", &format!("max-age={seconds}"))
    }

    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers.push((name.to_owned(), value.to_owned()));
        self
    }

    /// The status line and headers, with a Content-Length.
    pub fn head(&self) -> String {
        let mut headers = self.headers.clone();
        if !matches!(self.status, 204 | 304) {
            headers.push(("Content-Length".into(), self.body.len().to_string()));
        }
        write_head(&format!("HTTP/1.1 {} Lab", self.status), &headers)
    }
}

type Handler = Arc<dyn Fn(&Received, &mut TcpStream) -> io::Result<()> + Send + Sync>;

#[derive(Default)]
struct State {
    handlers: HashMap<String, Handler>,
    received: Vec<Received>,
    listener: Option<Arc<TcpListener>>,
    connections: HashMap<SocketAddr, TcpStream>,
}

pub struct Origin {
    node: Node,
    addr: SocketAddr,
    state: Arc<Mutex<State>>,
}

impl Origin {
    /// Listens on a free port of the router's own address. Unknown paths get a 404.
    pub fn start(node: &Node) -> Self {
        Self::start_at(node, (node.addr(), 0).into())
    }

    pub fn start_at(node: &Node, addr: SocketAddr) -> Self {
        let mut origin = Self { node: node.clone(), addr, state: Arc::default() };
        origin.addr = origin.resume();
        origin
    }

    pub fn addr(&self) -> SocketAddr {
        self.addr
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.addr.to_string().trim_end_matches(":80"))
    }

    /// Serves `len` bytes at `path`, fresh for `seconds`.
    pub fn publish(&self, path: &str, len: usize, seconds: u32) -> Item {
        let reply = Reply::fresh(content(path, len), seconds);
        let item = Item { url: self.url(path), body: reply.body.clone() };
        self.serve(path, reply);
        item
    }

    pub fn serve(&self, path: &str, reply: Reply) {
        self.handle(path, move |_| reply.clone());
    }

    /// A `path` that ends in `?*` stands for every query.
    pub fn handle(&self, path: &str, answer: impl Fn(&Received) -> Reply + Send + Sync + 'static) {
        self.route(path, move |request, stream| {
            let reply = answer(request);
            stream.write_all(reply.head().as_bytes())?;
            if request.method == "HEAD" { Ok(()) } else { stream.write_all(&reply.body) }
        });
    }

    /// Lets `script` write what it likes, when it likes. The connection closes after it.
    pub fn script(
        &self,
        path: &str,
        script: impl Fn(&Received, &mut TcpStream) -> io::Result<()> + Send + Sync + 'static,
    ) {
        self.route(path, move |request, stream| {
            script(request, stream)?;
            stream.shutdown(Shutdown::Both)
        });
    }

    /// The requests for `path` so far.
    pub fn received(&self, path: &str) -> Vec<Received> {
        let state = self.state.lock().unwrap();
        let fits =
            |asked: &str| path.strip_suffix('*').map_or(asked == path, |it| asked.starts_with(it));
        state.received.iter().filter(|request| fits(&request.path)).cloned().collect()
    }

    pub fn hits(&self, path: &str) -> usize {
        self.received(path).len()
    }

    /// Closes every connection and refuses new ones.
    pub fn stop(&self) {
        let mut state = self.state.lock().unwrap();
        if let Some(listener) = state.listener.take() {
            // This ends the blocked `accept`.
            let _ =
                nix::sys::socket::shutdown(listener.as_raw_fd(), nix::sys::socket::Shutdown::Both);
        }
        for (_, connection) in state.connections.drain() {
            let _ = connection.shutdown(Shutdown::Both);
        }
    }

    /// Listens again after [`Origin::stop`], and says where.
    pub fn resume(&self) -> SocketAddr {
        let listener = self.node.enter(|| TcpListener::bind(self.addr));
        let listener = Arc::new(listener.expect("the origin cannot listen"));
        let addr = listener.local_addr().unwrap();
        let state = self.state.clone();
        state.lock().unwrap().listener = Some(listener.clone());
        std::thread::spawn(move || {
            while let Ok((stream, peer)) = listener.accept() {
                let state = state.clone();
                std::thread::spawn(move || {
                    let _ = converse(stream, peer, &state);
                    state.lock().unwrap().connections.remove(&peer);
                });
            }
        });
        addr
    }

    pub(crate) fn route(
        &self,
        path: &str,
        handler: impl Fn(&Received, &mut TcpStream) -> io::Result<()> + Send + Sync + 'static,
    ) {
        self.state.lock().unwrap().handlers.insert(path.to_owned(), Arc::new(handler));
    }
}

impl Drop for Origin {
    fn drop(&mut self) {
        self.stop();
    }
}

fn converse(mut stream: TcpStream, peer: SocketAddr, state: &Mutex<State>) -> io::Result<()> {
    stream.set_nodelay(true)?;
    state.lock().unwrap().connections.insert(peer, stream.try_clone()?);
    let mut reader = BufReader::new(stream.try_clone()?);
    loop {
        let (first, headers) = read_head(&mut reader)?;
        let mut words = first.split(' ').map(str::to_owned);
        let (method, path) = (words.next().unwrap_or_default(), words.next().unwrap_or_default());
        let framing = Framing::of(&headers).unwrap_or(Framing::Length(0));
        let mut body = Vec::new();
        Body { stream: &mut reader, framing }.read_to_end(&mut body)?;

        let request = Received { peer, method, path, headers, body };
        let handler = {
            let mut state = state.lock().unwrap();
            state.received.push(request.clone());
            let bare = request.path.split('?').next().unwrap_or_default();
            state.handlers.get(&request.path).or(state.handlers.get(&format!("{bare}?*"))).cloned()
        };
        match handler {
            Some(handler) => handler(&request, &mut stream)?,
            None => stream.write_all(Reply::new(404, "").head().as_bytes())?,
        }
    }
}

//! A `cache-user` daemon on a lab router.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpStream};
use std::ops::{Deref, Range};

use crate::wait_until;
use crate::{
    Answerer, Finished, HostedFile, Item, Node, Process, Program, Request, Response, Status,
};

/// The default `--listen`, on each router's own loopback.
pub const PROXY: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 3128);
/// The default `--admin`.
pub const ADMIN: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 7223);

/// It is also a [`Process`], to be frozen, killed or measured.
pub struct Daemon {
    node: Node,
    program: Program,
    args: String,
    process: Process,
}

impl Node {
    /// Starts a daemon on every mesh interface, and waits until it is ready. `args` are split at
    /// white space.
    #[track_caller]
    pub fn daemon(&self, args: &str) -> Daemon {
        Daemon::start(self, Program::under_test(), &format!("{} {args}", self.interface_flags()))
    }

    pub fn interface_flags(&self) -> String {
        self.interfaces().iter().map(|name| format!("--interface {name} ")).collect()
    }

    /// Runs a `cache-user` command to its end.
    #[track_caller]
    pub fn cache_user(&self, args: &str) -> Finished {
        self.run(&mut Program::under_test().command(args))
    }
}

impl Daemon {
    /// Starts `program` with just these `args`, and waits until it is ready.
    #[track_caller]
    pub fn start(node: &Node, program: &Program, args: &str) -> Self {
        let process = node.spawn(program.command(args).env("RUST_BACKTRACE", "1"));
        let daemon =
            Self { node: node.clone(), program: program.clone(), args: args.to_owned(), process };
        wait_until("the proxy port", || {
            assert!(daemon.exit_status().is_none(), "N{}'s daemon ended at once", node.number());
            node.enter(|| TcpStream::connect(daemon.proxy()).is_ok())
        });
        daemon
    }

    /// Kills it if it still runs, and starts it again as before.
    pub fn restart(&mut self) {
        self.kill();
        *self = Self::start(&self.node, &self.program, &self.args);
    }

    pub fn node(&self) -> &Node {
        &self.node
    }

    /// A GET of `url` through its proxy, to be changed or sent.
    pub fn request(&self, url: &str) -> Request {
        Request::new(&self.node, self.proxy(), url)
    }

    #[track_caller]
    pub fn get(&self, url: &str) -> Response {
        match self.request(url).send() {
            Ok(response) => response,
            Err(error) => panic!("N{} cannot get {url}: {error}", self.node.number()),
        }
    }

    /// Gets `item`, checks every byte, and says who answered.
    #[track_caller]
    pub fn fetch(&self, item: &Item) -> Answerer {
        item.check(&self.get(&item.url))
    }

    /// Gets a part of `file`, checks every byte, and says who answered.
    #[track_caller]
    pub fn fetch_range(&self, file: &HostedFile, range: Range<u64>) -> Answerer {
        match self.request(&file.url).range(&range).send() {
            Ok(response) => file.check_range(range, &response),
            Err(error) => {
                panic!("N{} cannot get {range:?} of {}: {error}", self.node.number(), file.url)
            }
        }
    }

    /// Whether it can answer with all of `item` by itself.
    #[track_caller]
    pub fn holds(&self, item: &Item) -> bool {
        let response = self.request(&item.url).header("Cache-Control", "only-if-cached").send();
        let response = response.expect("the daemon does not answer");
        if response.status != 504 {
            item.check(&response);
        }
        response.status == 200
    }

    #[track_caller]
    pub fn status(&self) -> Status {
        let response = self.status_request().send().expect("cannot get status.json");
        Status(serde_json::from_slice(&response.body).expect("status.json is not JSON"))
    }

    #[track_caller]
    pub fn wait_for_status(&self, what: &str, holds: impl Fn(&Status) -> bool) {
        wait_until(&format!("{what} at N{}", self.node.number()), || holds(&self.status()));
    }

    fn status_request(&self) -> Request {
        Request::new(&self.node, self.flag("--admin").unwrap_or(ADMIN), "/status.json")
    }

    fn proxy(&self) -> SocketAddr {
        self.flag("--listen").unwrap_or(PROXY)
    }

    fn flag(&self, name: &str) -> Option<SocketAddr> {
        self.args.split_whitespace().skip_while(|word| *word != name).nth(1)?.parse().ok()
    }

    /// Its counters that are not zero, unless it is in no state to tell.
    fn counts(&self) -> Option<String> {
        if self.exit_status().is_some() || self.proc_status("State").starts_with('T') {
            return None;
        }
        let body = self.status_request().send().ok()?.body;
        let mut status: serde_json::Value = serde_json::from_slice(&body).ok()?;
        for group in ["kernel", "counters"] {
            status[group].as_object_mut()?.retain(|_, count| count != 0);
        }
        Some(status.to_string())
    }
}

impl Deref for Daemon {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // A task's panic does not end the daemon, so nothing else need have noticed.
            assert!(!self.log().contains("panicked at"), "the daemon panicked");
        } else if let Some(counts) = self.counts() {
            eprintln!("---- N{} status\n{counts}", self.node.number());
        }
    }
}

//! Runs `cache-user bench` on a lab router.

use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use cache_lab::{Node, Process, Program, wait_until};
use serde_json::Value;

/// Clients run here, and servers too where they are to share a core.
pub const CLIENT_CORE: usize = 0;
pub const SERVER_CORE: usize = 1;

/// Where `bench server` listens unless it is told otherwise.
pub const ORIGIN: SocketAddr = SocketAddr::new(cache_lab::PROXY.ip(), 7224);

/// The flags of a gateway to [`ORIGIN`]. The rate limit would turn a benchmark's hits into offers.
pub const GATEWAY: &str = "--gateway --allow-origin 127.0.0.1/32 --set limit.rate=0";

pub fn pinned(program: &Program, core: usize) -> Program {
    program.behind(&format!("taskset --cpu-list {core}"))
}

/// Starts `program`, and waits until it listens on `addr`.
pub fn listener(node: &Node, program: &Program, args: &str, addr: SocketAddr) -> Process {
    let process = node.spawn(&mut program.command(args));
    wait_until(&format!("a listener on {addr}"), || {
        node.enter(|| TcpStream::connect(addr).is_ok())
    });
    process
}

pub fn origin(node: &Node, addr: SocketAddr) -> Process {
    listener(node, Program::under_test(), &format!("bench server --listen {addr}"), addr)
}

/// A program's JSON output, however long it takes. The program bounds its own run.
pub fn json(node: &Node, program: &Program, args: &str) -> Result<Value> {
    let process = node.spawn(&mut program.command(args));
    while process.exit_status().is_none() {
        std::thread::sleep(Duration::from_millis(20));
    }
    let finished = process.wait();
    ensure!(finished.status.success(), "`{args}` failed: {}{}", finished.stdout, finished.stderr);
    Ok(serde_json::from_str(&finished.stdout)?)
}

/// A client's summary.
pub struct Report(Value);

impl Report {
    /// Runs a client on [`CLIENT_CORE`]. Every request must succeed.
    pub fn of(node: &Node, args: &str) -> Result<Self> {
        let client = pinned(Program::under_test(), CLIENT_CORE);
        let report = Self(json(node, &client, &format!("bench client --json {args}"))?);
        let faults = report.number("/lost")? + report.number("/failed")?;
        ensure!(faults == 0.0, "`{args}` had faults: {}", report.0);
        Ok(report)
    }

    /// Fails unless whoever has that role gave all the answers.
    pub fn answered_by(self, role: &str) -> Result<Self> {
        let mut answerers = self.0["answered_by"].as_object().into_iter().flatten();
        ensure!(answerers.all(|(by, _)| by.starts_with(role)), "not all by {role}: {}", self.0);
        Ok(self)
    }

    pub fn answered(&self) -> Result<f64> {
        self.number("/answered")
    }

    pub fn rate(&self) -> Result<f64> {
        self.number("/requests_per_second")
    }

    /// To the last byte, in microseconds.
    pub fn median(&self) -> Result<f64> {
        self.number("/last_byte_us/p50")
    }

    pub fn number(&self, pointer: &str) -> Result<f64> {
        self.0.pointer(pointer).and_then(Value::as_f64).with_context(|| format!("no {pointer}"))
    }
}

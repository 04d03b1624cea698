//! A program running on a lab router. Dropping it kills it, and shows its log if a test failed.

use std::collections::HashSet;
use std::path::PathBuf;
use std::process::{Child, ExitStatus};
use std::sync::{Arc, Mutex};

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use crate::sandbox::Sandbox;
use crate::{wait_for, wait_until};

const LOG_LINES_SHOWN: usize = 40;

pub struct Process {
    pub(crate) label: String,
    pub(crate) child: Mutex<Child>,
    pub(crate) stdout: PathBuf,
    pub(crate) stderr: PathBuf,
    pub(crate) _sandbox: Arc<Sandbox>,
}

/// How a program ended, and what it printed.
#[derive(Debug)]
pub struct Finished {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

impl Finished {
    /// Its output, provided that it succeeded.
    #[track_caller]
    pub fn success(self) -> String {
        assert!(self.status.success(), "{}\n{}{}", self.status, self.stdout, self.stderr);
        self.stdout
    }
}

impl Process {
    pub fn id(&self) -> u32 {
        self.child.lock().unwrap().id()
    }

    pub fn exit_status(&self) -> Option<ExitStatus> {
        self.child.lock().unwrap().try_wait().expect("cannot wait for a child")
    }

    /// Signals it and its children, unless it has ended.
    pub fn signal(&self, signal: Signal) {
        if self.exit_status().is_none() {
            let _ = killpg(Pid::from_raw(self.id() as i32), signal);
        }
    }

    /// SIGSTOP.
    pub fn freeze(&self) {
        self.signal(Signal::SIGSTOP);
        wait_until("a process to stop", || self.proc_status("State").starts_with('T'));
    }

    pub fn thaw(&self) {
        self.signal(Signal::SIGCONT);
    }

    /// SIGKILL.
    pub fn kill(&self) {
        self.signal(Signal::SIGKILL);
        let _ = self.child.lock().unwrap().wait();
    }

    /// SIGTERM.
    pub fn terminate(&self) -> Finished {
        self.signal(Signal::SIGTERM);
        self.wait()
    }

    #[track_caller]
    pub fn wait(&self) -> Finished {
        let status = wait_for(&format!("{} to end", self.label), || self.exit_status());
        Finished { status, stdout: text(&self.stdout), stderr: text(&self.stderr) }
    }

    /// All that it has printed so far.
    pub fn log(&self) -> String {
        text(&self.stdout) + &text(&self.stderr)
    }

    /// A field of `/proc/PID/status`.
    pub fn proc_status(&self, field: &str) -> String {
        let status = text(&format!("/proc/{}/status", self.id()).into());
        let value = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        value.unwrap_or_else(|| panic!("{} has no {field}", self.label)).trim().to_owned()
    }

    /// Bytes resident now.
    pub fn resident(&self) -> u64 {
        self.bytes("VmRSS")
    }

    /// Bytes resident now that are not the program's own pages.
    pub fn allocated(&self) -> u64 {
        self.bytes("RssAnon")
    }

    pub fn reset_peak(&self) {
        std::fs::write(format!("/proc/{}/clear_refs", self.id()), "5")
            .expect("cannot reset a peak");
    }

    /// The most bytes that were resident since its start, or since [`Process::reset_peak`].
    pub fn peak_resident(&self) -> u64 {
        self.bytes("VmHWM")
    }

    /// How much more it has once had mapped than it has now.
    pub fn peak_excess(&self) -> u64 {
        self.bytes("VmPeak").saturating_sub(self.bytes("VmSize"))
    }

    /// The bytes that it has had written to disks.
    pub fn written(&self) -> u64 {
        let io = std::fs::read_to_string(format!("/proc/{}/io", self.id())).unwrap();
        io.lines().find_map(|line| line.strip_prefix("write_bytes: ")?.parse().ok()).unwrap()
    }

    pub fn descriptors(&self) -> usize {
        std::fs::read_dir(format!("/proc/{}/fd", self.id())).map_or(0, Iterator::count)
    }

    /// The bytes that wait in its TCP sockets, to be read or to be acknowledged.
    pub fn socket_queues(&self) -> u64 {
        let folder = PathBuf::from(format!("/proc/{}", self.id()));
        let descriptors = std::fs::read_dir(folder.join("fd")).into_iter().flatten().flatten();
        let own: HashSet<_> = descriptors.flat_map(|it| std::fs::read_link(it.path())).collect();
        let table = text(&folder.join("net/tcp")) + &text(&folder.join("net/tcp6"));
        let queued = |row: &str| {
            let columns: Vec<_> = row.split_whitespace().collect();
            let is_own = own.contains(&PathBuf::from(format!("socket:[{}]", columns.get(9)?)));
            let bytes = columns[4].split(':').flat_map(|hex| u64::from_str_radix(hex, 16));
            is_own.then(|| bytes.sum::<u64>())
        };
        table.lines().filter_map(queued).sum()
    }

    fn bytes(&self, field: &str) -> u64 {
        self.proc_status(field).trim_end_matches(" kB").parse::<u64>().unwrap() * 1024
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let state = self.exit_status().map_or("running".into(), |status| status.to_string());
        self.kill();
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            let last = &lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..];
            eprintln!("---- {} ({state})\n{}", self.label, last.join("\n"));
        }
        let _ = [&self.stdout, &self.stderr].map(std::fs::remove_file);
    }
}

fn text(path: &PathBuf) -> String {
    String::from_utf8_lossy(&std::fs::read(path).unwrap_or_default()).into_owned()
}

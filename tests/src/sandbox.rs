//! What keeps a lab from outliving its owner, or meeting another lab.
//!
//! Its namespaces have no names, only descriptors. Its processes share a PID namespace whose first
//! process waits on a pipe from the owner. However the owner ends, the pipe closes, that process
//! removes the lab's folder and exits, and the kernel kills the rest.

use std::fs::File;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use nix::sched::{CloneFlags, setns, unshare};

pub(crate) struct Sandbox {
    pub dir: PathBuf,
    pids: File,
    keeper: Option<Child>,
}

impl Sandbox {
    pub fn new() -> Self {
        let dir = tempfile::Builder::new().prefix("cache-lab-").tempdir();
        let dir = dir.expect("cannot make the lab's folder").keep();
        on_own_thread(|| {
            unshare(CloneFlags::CLONE_NEWPID).expect("cannot make a PID namespace");
            let keeper = Command::new("sh")
                .args(["-c", r#"read -r _; rm -rf "$0""#])
                .arg(&dir)
                .stdin(Stdio::piped())
                .process_group(0)
                .spawn();
            let keeper = Some(keeper.expect("cannot start sh"));
            Self { pids: namespace("pid_for_children"), keeper, dir }
        })
    }

    /// Puts the processes that this thread starts in the sandbox. It can start no more threads.
    pub fn adopt_children(&self) {
        setns(&self.pids, CloneFlags::CLONE_NEWPID).expect("cannot enter the PID namespace");
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        // Waiting closes the pipe. Every `Process` holds the sandbox, so all are reaped by now.
        let _ = self.keeper.take().map(|mut keeper| keeper.wait());
    }
}

/// A new network namespace, which lasts as long as the file and whatever runs in it.
pub(crate) fn new_network() -> File {
    on_own_thread(|| {
        unshare(CloneFlags::CLONE_NEWNET).expect("cannot make a network namespace");
        namespace("net")
    })
}

fn namespace(kind: &str) -> File {
    File::open(format!("/proc/thread-self/ns/{kind}")).expect("cannot open a namespace")
}

/// Runs `work` where changing namespaces affects nobody else.
pub(crate) fn on_own_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    let outcome = std::thread::scope(|scope| scope.spawn(work).join());
    outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

//! The thread that reads and writes pieces, so that slow flash does not hold up the daemon. It
//! works in order, so a read finds what was written before it.

use std::io;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use cache_core::Trust;
use cache_core::pieces::{FileId, Piece, PieceId, SegmentSet};
use tokio::sync::{Notify, oneshot};

use super::segment_files::{SegmentFiles, StoredPiece};

const STACK: usize = 256 << 10;

/// How long files stay open for another job. Opening one costs as much as reading a piece.
const LINGER: Duration = Duration::from_millis(2);

pub(super) enum Job {
    /// Pieces of one segment.
    Write(Vec<StoredPiece>),
    Read(PieceId, Trust, oneshot::Sender<io::Result<Piece>>),
    Remove(FileId, u32, SegmentSet),
    /// Drops a segment from the page cache.
    Uncache(FileId, u32),
    /// Tells that the jobs before it are done.
    Mark(oneshot::Sender<()>),
}

type Written = (Vec<PieceId>, io::Result<()>);

pub(super) struct DiskThread {
    /// Until the first job. A thread keeps the capabilities that the daemon had when it started.
    idle: Option<(SegmentFiles, mpsc::Sender<Written>)>,
    running: Option<(mpsc::Sender<Job>, JoinHandle<()>)>,
    written: mpsc::Receiver<Written>,
    /// Told of each write that ends.
    pub progress: Arc<Notify>,
}

impl DiskThread {
    pub(super) fn new(files: SegmentFiles) -> Self {
        let (sender, written) = mpsc::channel();
        Self { idle: Some((files, sender)), running: None, written, progress: Arc::default() }
    }

    /// Returns false if there is no thread to do it.
    pub(super) fn send(&mut self, job: Job) -> bool {
        if let Some((files, written)) = self.idle.take() {
            let ((jobs, queue), progress) = (mpsc::channel(), Arc::clone(&self.progress));
            let builder = thread::Builder::new().name("store".into()).stack_size(STACK);
            let thread = builder.spawn(move || work(files, &queue, &written, &progress));
            self.running = thread.ok().map(|thread| (jobs, thread));
        }
        self.running.as_ref().is_some_and(|(jobs, _)| jobs.send(job).is_ok())
    }

    /// The next write that has ended.
    pub(super) fn take_written(&mut self) -> Option<Written> {
        self.written.try_recv().ok()
    }

    /// Waits for the jobs that are left.
    pub(super) fn finish(&mut self) {
        if let Some((jobs, thread)) = self.running.take() {
            drop(jobs);
            _ = thread.join();
        }
    }
}

fn work(
    mut files: SegmentFiles,
    jobs: &mpsc::Receiver<Job>,
    written: &mpsc::Sender<Written>,
    progress: &Notify,
) {
    loop {
        let soon = files.has_open_files().then(|| jobs.recv_timeout(LINGER).ok()).flatten();
        let Some(job) = soon.or_else(|| {
            files.close_all();
            jobs.recv().ok()
        }) else {
            return;
        };
        match job {
            Job::Write(pieces) => {
                _ = written.send((pieces.iter().map(|it| it.id).collect(), files.write(&pieces)));
                progress.notify_waiters();
            }
            Job::Read(id, trust, reply) => _ = reply.send(files.read(&id, &trust)),
            Job::Remove(file, extent, segments) => files.remove(file, extent, segments),
            Job::Uncache(file, segment) => files.uncache(file, segment),
            Job::Mark(reply) => _ = reply.send(()),
        }
    }
}

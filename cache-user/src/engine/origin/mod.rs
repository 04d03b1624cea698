//! Fetches that this node must make itself, as a server or because it knows none.

mod permit;
mod piece_job;

use std::pin::Pin;
use std::time::Duration;

use cache_core::pieces::Run;
use cache_core::sources::{self, Fault};
use cache_core::transfer::{Pass, PassPart};
use cache_core::{FetchId, Key, Refusal};
use tokio::sync::mpsc;

use super::{Engine, Fetched};
use crate::task;
pub(crate) use permit::{ItemWriter, WritePermit};
pub(crate) use piece_job::PieceJob;

pub(crate) type OriginTask<'a, T> = Pin<Box<dyn Future<Output = T> + 'a>>;

/// Gets things from web origins and published folders.
pub(crate) trait Origin {
    /// Fills `permit`, or refuses it.
    fn fetch_item(&self, permit: WritePermit) -> OriginTask<'_, ()>;

    /// Supplies all of the job's pieces, or says why not.
    fn fetch_pieces<'a>(&'a self, job: &'a PieceJob) -> OriginTask<'a, Result<(), Refusal>>;

    /// Makes up to `attempts` handshakes with `origin`, and returns the time of the first that ends.
    fn check<'a>(
        &'a self,
        origin: &'a sources::Origin,
        attempts: u32,
    ) -> OriginTask<'a, Result<Duration, Fault>>;

    /// Sends the response to another router's pass to `parts`, or says why not all of it.
    fn pass<'a>(
        &'a self,
        pass: &'a Pass,
        parts: mpsc::Sender<PassPart>,
    ) -> OriginTask<'a, Result<(), Refusal>>;
}

/// The first application that waits for the item asks the origin, with its own header fields. If
/// only other routers wait, the [`Origin`] does.
pub(super) fn fetch_item(engine: &Engine, fetch: FetchId, key: Key) {
    let application = engine.fetches.take_application(fetch);
    let permit = WritePermit::issue(engine, fetch, key, engine.fetches.has_reader(fetch));
    if let Some(application) = application {
        _ = application.send(Fetched::FromOrigin(permit));
    } else if let Some(origin) = engine.origin.get().cloned() {
        task::spawn(async move { origin.fetch_item(permit).await });
    }
}

pub(super) fn fetch_pieces(engine: &Engine, fetch: FetchId, run: Run, for_application: bool) {
    let (engine, job) = (engine.clone(), PieceJob::new(engine, fetch, run, for_application));
    task::spawn(async move {
        let fetched = match engine.origin.get() {
            Some(origin) => tokio::select! {
                fetched = origin.fetch_pieces(&job) => fetched,
                () = job.abandoned() => Ok(()),
            },
            None => Err(Refusal::OriginFailed),
        };
        if let Err(refusal) = fetched {
            engine.event(|node| node.refuse(fetch, refusal));
        }
    });
}

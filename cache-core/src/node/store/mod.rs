//! What this router keeps, and telling the host, the scheme and the neighbours when that changes.

pub(crate) mod admission;
pub(crate) mod announcer;
mod changes;
mod items;
mod pieces;
pub(crate) mod placement;
mod recent;

use placement::Placement;
use recent::RecentPieces;

use crate::pieces::SignatureCache;
use crate::tables::ChunkIndex;

/// The catalog is in the shared state, because schemes read it. Items and pieces enter and leave
/// it through here.
#[derive(Default)]
pub(crate) struct Store {
    pub placement: Placement,
    pub recent: RecentPieces,
    pub signatures: SignatureCache,
    pub chunks: ChunkIndex,
}

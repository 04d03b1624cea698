//! What passes between a node and its host.

mod item;
mod outbox;
mod piece;

pub use item::{
    Action, Failure, FetchId, FetchOptions, FetchRequest, FetchStep, MAX_CONNECT_RETRIES,
    Provenance, PullAnswer, TransferError, Via,
};
pub(crate) use outbox::Outbox;
pub use piece::{PieceAction, Read, ReaderId, ReceivedPiece};

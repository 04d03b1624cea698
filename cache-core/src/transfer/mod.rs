//! The protocol of a TCP connection between two daemons, with no socket and no clock.
//!
//! The host owns the connection. It puts what it reads through a [`Decoder`], and writes the
//! [`TransferRecord`]s that it is given.
//!
//! | | Puller | Sender |
//! |---|---|---|
//! | An item | [`ItemDownload`], on [`Action::Pull`](crate::Action::Pull) | [`ItemUpload`] |
//! | Pieces | [`PieceDownload`], on [`PieceAction::Pull`](crate::PieceAction::Pull) | [`PieceUpload`] |
//! | A [`Pass`] | [`PassDownload`] | [`PassUpload`] |
//!
//! A puller sends its download's `request`, and passes each record that comes to `handle`, until
//! that says it has finished. It reports an error from `handle`, or `lost` if the connection fails
//! or is silent for [`SILENCE`], to
//! [`handle_transfer_error`](crate::EventContext::handle_transfer_error). A sender that has had
//! nothing to send for [`KEEP_ALIVE`] sends a keep-alive.

mod decoder;
mod items;
mod pass;
mod pieces;
mod watchdog;

pub use crate::timers::{KEEP_ALIVE, MAX_ORIGIN_WAIT, SILENCE};
pub use decoder::{Decoder, TransferRecord};
pub use items::{ItemDownload, ItemEvent, ItemUpload, PartialItem};
pub use pass::{Pass, PassDownload, PassPart, PassUpload};
pub use pieces::{PieceDownload, PieceEvent, PieceUpload, UploadStep};

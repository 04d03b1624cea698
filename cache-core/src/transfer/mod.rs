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

mod item_download;
mod item_upload;
mod pass;
mod piece_download;
mod piece_upload;
mod record;
mod watchdog;

use std::time::Duration;

pub use item_download::{ItemDownload, ItemEvent, PartialItem};
pub use item_upload::ItemUpload;
pub use pass::{Pass, PassDownload, PassPart, PassUpload};
pub use piece_download::{PieceDownload, PieceEvent};
pub use piece_upload::{PieceUpload, UploadStep};
pub use record::{Decoder, TransferRecord};

/// The longest that a live sender is silent.
pub const KEEP_ALIVE: Duration = Duration::from_secs(1);

/// How long a puller waits for a connection, or for its next bytes.
pub const SILENCE: Duration = Duration::from_secs(4);

/// The longest that a server may wait for its origin. Other routers wait a minute more for it.
pub const MAX_ORIGIN_WAIT: Duration = Duration::from_secs(240);

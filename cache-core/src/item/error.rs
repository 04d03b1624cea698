//! What can be wrong with an item or a piece.

/// Why an item or a piece is not accepted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ItemError {
    /// It does not parse.
    #[error("the item's encoding is cut short or malformed")]
    Malformed,
    /// It, or a part of it, is over a limit.
    #[error("the item's URL or headers are too long")]
    TooLong,
    /// Its key is that of another item.
    #[error("the item is not the one that was asked for")]
    WrongId,
    /// Its bytes have changed since it was sealed.
    #[error("the item does not match its digest")]
    WrongDigest,
    /// It has no signature by a trusted key.
    #[error("the item is not signed by a --trust key")]
    Untrusted,
}

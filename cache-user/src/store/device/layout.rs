//! How whole items lie on the disk: their folder, their chunks, and the name of each one's file, which
//! is also its entry in the index.

use cache_core::{Hops, ItemId, Version};

use super::clock::StoreTime;

/// The format's version. Another version keeps its own folder beside this one.
pub(in crate::store) const FORMAT: &str = "v1";

/// The bodies of whole items are held, checked and read in chunks of this size.
pub const CHUNK: usize = 64 << 10;

/// What it says besides the item's id.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::store) struct FileName {
    pub version: Version,
    /// Bytes of seal, head and body together.
    pub len: u64,
    pub expires: StoreTime,
    pub distance: Hops,
    /// For a variant, the id of its bare URL, by which a purge finds it.
    pub bare: Option<ItemId>,
}

impl FileName {
    pub(in crate::store) fn emit(&self, id: &ItemId) -> String {
        let Self { version, len, expires: StoreTime(expires), distance, bare } = self;
        let bare = bare.map(|bare| format!("_{bare}")).unwrap_or_default();
        format!("{id}_{version}_{len}_{expires}_{distance}{bare}")
    }

    pub(in crate::store) fn parse(text: &str) -> Option<(ItemId, Self)> {
        let mut parts = text.split('_');
        let id = parse_id(parts.next()?)?;
        let name = Self {
            version: Version(u64::from_str_radix(parts.next()?, 16).ok()?.to_be_bytes()),
            len: parts.next()?.parse().ok()?,
            expires: StoreTime(parts.next()?.parse().ok()?),
            distance: Hops(parts.next()?.parse().ok()?),
            bare: parts.next().and_then(parse_id),
        };
        parts.next().is_none().then_some((id, name))
    }
}

pub(in crate::store) fn parse_id(hex: &str) -> Option<ItemId> {
    Some(ItemId(u128::from_str_radix(hex, 16).ok()?.to_be_bytes()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_reads_and_writes_as_the_format_says() {
        let (id, bare) = (ItemId([0x0a; 16]), ItemId([0xb0; 16]));
        let (version, expires) = (Version([0, 1, 2, 3, 4, 5, 6, 7]), StoreTime(-5));
        let plain = FileName { version, len: 1200, expires, distance: Hops(3), bare: None };
        let text = format!("{}_0001020304050607_1200_-5_3", "0a".repeat(16));
        let variant =
            (FileName { bare: Some(bare), ..plain }, format!("{text}_{}", "b0".repeat(16)));
        for (name, text) in [(plain, text), variant] {
            assert_eq!(name.emit(&id), text);
            assert_eq!(FileName::parse(&text), Some((id, name)));
        }
        assert_eq!(FileName::parse("clock"), None);
    }
}

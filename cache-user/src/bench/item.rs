//! Made-up items. Their bytes follow from their names, so either end can produce or check them at
//! the speed of memory.

use std::sync::LazyLock;
use std::{fmt, iter};

/// A body repeats with this period. It is prime, so that no misplaced buffer lines up with it.
const PERIOD: usize = 65_521;

/// Two periods, so that one can be read from any phase.
static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut period = vec![0; PERIOD];
    blake3::Hasher::new().finalize_xof().fill(&mut period);
    period.repeat(2)
});

/// It prints as its path, whose length depends on `size` alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct BenchItem {
    pub size: u64,
    pub number: u64,
}

impl BenchItem {
    pub(super) fn parse(path: &str) -> Option<Self> {
        let (size, number) = path.strip_prefix('/')?.split_once('/')?;
        Some(Self { size: size.parse().ok()?, number: u64::from_str_radix(number, 16).ok()? })
    }

    /// The body from `offset` on.
    pub(super) fn chunks(&self, offset: u64) -> impl Iterator<Item = &'static [u8]> + use<> {
        let period = PERIOD as u64;
        let phase = ((self.number % period * 7919 + offset % period) % period) as usize;
        let mut left = self.size.saturating_sub(offset);
        iter::from_fn(move || {
            let len = left.min(period);
            left -= len;
            (len > 0).then(|| &NOISE[phase..][..len as usize])
        })
    }

    /// Whether the body has `bytes` at `offset`.
    pub(super) fn has_at(&self, offset: u64, bytes: &[u8]) -> bool {
        offset + bytes.len() as u64 <= self.size
            && iter::zip(self.chunks(offset), bytes.chunks(PERIOD))
                .all(|(due, got)| starts_with(due, got))
    }

    pub(super) fn is(&self, body: &[u8]) -> bool {
        body.len() as u64 == self.size && self.has_at(0, body)
    }
}

/// By words. musl's `memcmp` goes by bytes, so a static build would measure its own client.
fn starts_with(due: &[u8], got: &[u8]) -> bool {
    let Some(due) = due.get(..got.len()) else { return false };
    let ((due, due_rest), (got, got_rest)) = (due.as_chunks(), got.as_chunks());
    let differs =
        |(a, b): (&[u8; 16], &[u8; 16])| u128::from_ne_bytes(*a) ^ u128::from_ne_bytes(*b);
    iter::zip(due, got).fold(0, |any, pair| any | differs(pair)) == 0 && due_rest == got_rest
}

impl fmt::Display for BenchItem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "/{}/{:016x}", self.size, self.number)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_body_passes_its_own_check_and_no_other() {
        let item = BenchItem { size: 200_000, number: u64::MAX };
        assert_eq!(BenchItem::parse(&item.to_string()), Some(item));
        let mut body = item.chunks(0).collect::<Vec<_>>().concat();
        assert!(item.is(&body) && item.has_at(70_001, &body[70_001..]));
        assert!(!item.is(&body[..199_999]) && !item.has_at(65_536, &body[..100]));
        assert!(!BenchItem { number: 1, ..item }.is(&body));
        body[199_999] ^= 1;
        assert!(!item.is(&body));
    }
}

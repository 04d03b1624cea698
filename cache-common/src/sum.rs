//! The Internet checksum's arithmetic (RFC 1071).

use core::ops::{Add, Sub};

/// A one's complement sum, with its carries not yet folded in.
///
/// Such a sum is the same in either byte order, so words are added as they lie in memory and the
/// result is stored the same way.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sum(u64);

impl Sum {
    /// Of one word, as it lies in memory.
    #[inline(always)]
    pub const fn of_word(word: u32) -> Self {
        Self(word as u64)
    }

    /// Of several words, as they lie in memory.
    #[inline(always)]
    pub fn of_words<const N: usize>(words: &[u32; N]) -> Self {
        let mut sum = 0;
        for &word in words {
            sum += u64::from(word);
        }
        Self(sum)
    }

    /// Of bytes that start at an even offset in their packet.
    pub fn of_bytes(bytes: &[u8]) -> Self {
        let (words, rest) = bytes.as_chunks();
        let last = core::array::from_fn(|i| rest.get(i).copied().unwrap_or(0));
        Self(words.iter().chain([&last]).map(|&word| u64::from(u32::from_ne_bytes(word))).sum())
    }

    /// Zero only if every word was.
    #[inline(always)]
    pub const fn fold(self) -> u16 {
        let sum = (self.0 & 0xffff_ffff) + (self.0 >> 32);
        let sum = (sum & 0xffff) + (sum >> 16);
        let sum = (sum & 0xffff) + (sum >> 16);
        (sum + (sum >> 16)) as u16
    }
}

impl From<u16> for Sum {
    #[inline(always)]
    fn from(half: u16) -> Self {
        Self(half.into())
    }
}

impl Add for Sum {
    type Output = Self;

    #[inline(always)]
    fn add(self, other: Self) -> Self {
        Self(self.0 + other.0)
    }
}

impl Sub for Sum {
    type Output = Self;

    #[inline(always)]
    fn sub(self, other: Self) -> Self {
        Self(self.0 + u64::from(!other.fold()))
    }
}

//! Reading the lines of `pins.json`, to what the last of them say.

use std::collections::BTreeMap;
use std::io::{self, BufRead, Read};

use cache_core::replication::ContentId;
use foldhash::HashMap;

use super::format::{Line, SavedPin, SavedShare};
use crate::pins::options::PinKey;

#[derive(Default)]
pub(super) struct Replay {
    /// In the order in which they were first pinned.
    pub pins: BTreeMap<u64, SavedPin>,
    places: HashMap<PinKey, u64>,
    pub shares: BTreeMap<ContentId, SavedShare>,
    /// How many pins, files and shares the lines have named.
    named: u64,
    /// Where the last sound line ends.
    pub len: u64,
    /// What is wrong with the file. A power cut may tear the last line, so that is not damage.
    pub damage: Option<String>,
}

/// Reads up to the next line feed. One line may have megabytes.
struct UpToNewline<'a, R>(&'a mut R, &'a mut u64);

impl<R: BufRead> Read for UpToNewline<'_, R> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let bytes = self.0.fill_buf()?;
        let len = bytes.iter().take(into.len()).take_while(|&&byte| byte != b'\n').count();
        into[..len].copy_from_slice(&bytes[..len]);
        self.0.consume(len);
        *self.1 += len as u64;
        Ok(len)
    }
}

impl Replay {
    pub(super) fn read(mut file: impl BufRead) -> io::Result<Self> {
        let (mut replay, mut at, mut last_fault) = (Self::default(), 0, None);
        while let Some(&first) = file.fill_buf()?.first() {
            if first != b'\n' {
                replay.damage = replay.damage.or(last_fault.take());
                match crate::json::from_reader(&mut UpToNewline(&mut file, &mut at)) {
                    Ok(line) => {
                        replay.apply(line);
                        replay.len = at;
                    }
                    Err(error) => last_fault = Some(error.into_fault()?),
                }
            }
            at += file.skip_until(b'\n')? as u64;
        }
        // The first line is never appended.
        replay.damage = replay.damage.or(last_fault.filter(|_| replay.len == 0));
        replay.places = HashMap::default();
        Ok(replay)
    }

    fn apply(&mut self, Line { unpinned, released, shares, pins }: Line) {
        if let Some(place) = unpinned.and_then(|spec| self.places.remove(&spec.key())) {
            self.pins.remove(&place);
        }
        released.into_iter().for_each(|id| _ = self.shares.remove(&ContentId(id.0)));
        for share in shares {
            self.named += 1;
            share.file().into_iter().zip([share]).for_each(|((content, _), share)| {
                self.shares.insert(content, share);
            });
        }
        for mut pin in pins {
            self.named += 1 + pin.files.len() as u64;
            pin.share_urls();
            self.pins.insert(*self.places.entry(pin.pin.key()).or_insert(self.named), pin);
        }
    }

    /// About how many of the bytes no later line has replaced.
    pub(super) fn live_len(&self) -> u64 {
        let pins: usize = self.pins.values().map(|pin| 1 + pin.files.len()).sum();
        self.len * (pins + self.shares.len()) as u64 / self.named.max(1)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::pins::seeded;

    /// A pin's number, and whether it is pinned as spread. `None` unpins it.
    type Change = (u8, Option<bool>);

    fn line(&(number, spread): &Change) -> String {
        let pin = format!(r#"{{"url":"http://h/{number}"}}"#);
        spread.map_or(format!("\n{{\"unpinned\":{pin}}}"), |spread| {
            format!(
                "\n{{\"pins\":[{{\"pin\":{pin},\"in_config\":false,\"spread\":{spread},\"files\":[]}}]}}"
            )
        })
    }

    fn expected<'a>(changes: impl IntoIterator<Item = &'a Change>) -> Vec<(String, bool)> {
        let mut pins: Vec<(String, bool)> = Vec::new();
        for &(number, spread) in changes {
            let url = format!("http://h/{number}");
            match (pins.iter().position(|it| it.0 == url), spread) {
                (Some(at), Some(spread)) => pins[at].1 = spread,
                (Some(at), None) => _ = pins.remove(at),
                (None, _) => pins.extend(spread.map(|spread| (url, spread))),
            }
        }
        pins
    }

    fn found(replay: &Replay) -> Vec<(String, bool)> {
        replay.pins.values().map(|it| (it.pin.url.to_string(), it.spread)).collect()
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_torn_or_damaged_line_loses_only_itself(
            changes in prop::collection::vec((0..4_u8, any::<Option<bool>>()), 2..12),
            (which, at) in any::<(prop::sample::Index, prop::sample::Index)>(),
            zeros in 0..3_usize,
        ) {
            let mut lines: Vec<_> = changes.iter().map(line).collect();
            let whole = Replay::read(lines.concat().as_bytes()).unwrap();
            prop_assert_eq!(found(&whole), expected(&changes));

            let which = which.index(lines.len());
            let cut = 2 + at.index(lines[which].len() - 2);
            lines[which].replace_range(cut.., &"\0".repeat(zeros));
            let replay = Replay::read(lines.concat().as_bytes()).unwrap();
            let others = changes[..which].iter().chain(&changes[which + 1..]);
            prop_assert_eq!(found(&replay), expected(others));
            let is_last = which + 1 == lines.len();
            prop_assert_eq!(replay.damage.is_none(), is_last);
            let sound = &lines[..lines.len() - usize::from(is_last)];
            prop_assert_eq!(replay.len, sound.concat().len() as u64);
        }

        #[test]
        fn any_bytes_can_be_read(text in r#"([\n{}\[\]:,0\x00é]|"(pins|shares|released|order|)"){0,40}"#) {
            prop_assert!(Replay::read(text.as_bytes()).unwrap().len <= text.len() as u64);
        }
    }
}

//! The node's hints as they were last given to the kernel. Only a change costs a system call.

use cache_common::maps::Hint;
use cache_core::Fingerprint;
use foldhash::HashMap;

use super::host::NodeHost;
use crate::os::now;

#[derive(Default)]
pub(super) struct WrittenHints {
    written: HashMap<Fingerprint, Hint>,
    stale: Vec<Fingerprint>,
}

impl WrittenHints {
    pub(super) fn changed(&mut self, item: Fingerprint) {
        if self.stale.last() != Some(&item) {
            self.stale.push(item);
        }
    }

    /// Holders move and expire without any event.
    pub(super) fn refresh(&mut self) {
        self.stale.extend(self.written.keys());
    }

    /// Those that name a holder: the Redirection Cache, whichever scheme fills it.
    pub(super) fn redirections(&self) -> impl Iterator<Item = (Fingerprint, Hint)> {
        self.written
            .iter()
            .filter(|(_, hint)| !hint.holder.is_none())
            .map(|(item, hint)| (*item, *hint))
    }
}

impl NodeHost {
    pub(super) fn write_hints(&mut self) {
        while let Some(item) = self.hints.stale.pop() {
            let hint = self.event(|node| node.hint(&item)).filter(|hint| now() < hint.expires);
            let before = match hint {
                Some(hint) => self.hints.written.insert(item, hint),
                None => self.hints.written.remove(&item),
            };
            if let Some(maps) = self.maps.as_mut().filter(|_| before != hint) {
                maps.kernel.set_hint(item, hint);
            }
        }
    }
}

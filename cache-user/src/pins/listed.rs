//! The pins that the operator has chosen to show to residents.

use std::rc::Rc;

use super::Pins;
use super::options::PinSpec;
use super::snapshot::{Snapshot, SnapshotFile};
use crate::rules::url::Url;

pub(crate) struct ListedPin {
    pub spec: PinSpec,
    snapshot: Rc<Snapshot>,
}

impl Pins {
    /// Those that have been whole.
    pub(crate) fn listed(&self) -> impl Iterator<Item = ListedPin> {
        let pins = self.0.pins.all().into_iter();
        let pins = pins.filter(|pin| pin.spec.borrow().listed.is_some() && !pin.is_new());
        pins.map(|pin| ListedPin { spec: pin.spec.borrow().clone(), snapshot: pin.current() })
    }
}

/// What it is stored under, and its length.
fn describe(part: &SnapshotFile) -> (Rc<Url>, u64) {
    let stored = part.pinned_url().map(|it| Rc::clone(&it.record.url));
    (stored.unwrap_or(Rc::clone(&part.listed.url)), part.len())
}

impl ListedPin {
    pub(crate) fn url(&self) -> Rc<Url> {
        self.files().next().map_or(Rc::clone(&self.spec.url), |it| it.0)
    }

    pub(crate) fn files(&self) -> impl Iterator<Item = (Rc<Url>, u64)> {
        self.snapshot.files().map(describe)
    }

    pub(crate) fn find(&self, url: &Url) -> Option<(Rc<Url>, u64)> {
        let asked = self.snapshot.find(url).filter(|part| part.exists()).map(describe);
        asked.or_else(|| self.files().find(|(stored, _)| **stored == *url))
    }
}

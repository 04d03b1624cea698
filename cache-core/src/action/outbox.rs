//! The actions that wait for the host.

use std::collections::VecDeque;

use cache_common::ItemId;

use super::item::Action;

/// One large item can evict every small one, so an eviction takes only the room of its id.
#[derive(Default)]
pub(crate) struct Outbox {
    /// An item to evict, or `None` for the next of `others`.
    order: VecDeque<Option<ItemId>>,
    others: VecDeque<Action>,
}

/// The entries whose room is kept between turns.
const KEPT: usize = 256;

impl Outbox {
    pub(crate) fn push(&mut self, action: Action) {
        if let Action::Evict(id) = action {
            self.order.push_back(Some(id));
        } else {
            self.order.push_back(None);
            self.others.push_back(action);
        }
    }

    pub(crate) fn pop(&mut self) -> Option<Action> {
        let Some(next) = self.order.pop_front() else {
            self.order.shrink_to(KEPT);
            self.others.shrink_to(KEPT);
            return None;
        };
        next.map(Action::Evict).or_else(|| self.others.pop_front())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn evictions_keep_their_place_and_give_their_room_back() {
        let action = |number: u32| match ItemId([number as u8; 16]) {
            id if number.is_multiple_of(7) => Action::Hint(id.fingerprint()),
            id => Action::Evict(id),
        };
        let mut outbox = Outbox::default();
        (0..5000).for_each(|number| outbox.push(action(number)));
        for number in 0..5000 {
            assert_eq!(format!("{:?}", outbox.pop().unwrap()), format!("{:?}", action(number)));
        }
        assert!(outbox.pop().is_none());
        assert!(outbox.order.capacity().max(outbox.others.capacity()) < 2 * KEPT);
    }
}

//! The disk under items and pieces alike: its folder, its clock, its faults, and the thread that writes.

pub(crate) mod clock;
pub(crate) mod folder;
pub(crate) mod health;
pub(crate) mod layout;
pub(crate) mod worker;
pub(crate) mod writer;

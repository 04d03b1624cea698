//! What every part of the daemon runs within: its tasks, its count of memory, and its rate of warnings.

pub(crate) mod budget;
pub(crate) mod task;
pub(crate) mod throttle;

//! One node as a state machine.

//! Frames, map layouts and the per-request decision.

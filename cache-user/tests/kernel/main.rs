//! The eBPF programs in a real kernel, nearly all without a daemon.
//!
//! `CACHE_EBPF_OBJECT` names another build to test than the checked-in one, and
//! `CACHE_SLOW_MACHINE` cuts the number of generated cases.

mod agreement;
mod batman;
mod capacity;
mod datagram;
mod hooks;
mod instructions;
mod links;
mod queues;
mod removal;
mod rig;
mod tap;
mod world;

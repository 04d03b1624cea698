//! Real daemons and real eBPF programs in the lab. One binary, because each takes long to link.

mod peer;
mod placement;
mod programs;

mod abuse;
mod auto;
mod batman;
mod bench;
mod commands;
mod datapaths;
mod delivery;
mod diagnosis;
mod digests;
mod emulated;
mod faults;
mod first_release;
mod guest;
mod hedges;
mod http;
mod lab;
mod layouts;
mod malformed;
mod memory;
mod openwrt;
mod packages;
mod pieces;
mod routing;
mod schemes;
mod service;
mod settings;
mod signatures;
mod simulator;
mod sizes;
mod store;
mod testbed;
mod watching;

//! Real daemons and real eBPF programs in the lab. One binary, because each takes long to link.

mod lab;

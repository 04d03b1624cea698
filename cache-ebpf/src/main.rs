//! The programs that answer, redirect and watch requests as they arrive on a mesh interface.
//!
//! They parse, call [`cache_common::decision::decide`] and move bytes. They need Linux 5.12 (5.18
//! for XDP) and no BTF. For the sake of 32-bit JITs every function is inlined, and there is no
//! atomic operation and no division.

#![no_std]
#![no_main]
#![feature(asm_experimental_arch)]
#![warn(missing_docs, unreachable_pub)]

mod batman;
mod envelope;
mod frames;
mod headers;
mod inbound;
mod maps;
mod opaque;
mod outbound;
mod packet;
mod tables;
mod tc;
mod xdp;

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

/// The verifier would refuse a program that could get here.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}

//! A packet at either hook.
//!
//! Bytes move through the kernel's helpers, which cope with paged and shared buffers and with any
//! alignment.

use core::ffi::c_void;
use core::ptr;

use aya_ebpf::bindings::{__sk_buff, BPF_F_RECOMPUTE_CSUM};
use aya_ebpf::helpers::{
    bpf_skb_change_tail, bpf_skb_load_bytes, bpf_skb_store_bytes, bpf_xdp_get_buff_len,
    bpf_xdp_load_bytes, bpf_xdp_store_bytes,
};
use aya_ebpf::programs::XdpContext;
use cache_common::batman::{ETHER_TYPE, Unicast};
use zerocopy::FromBytes;

use crate::headers::Macs;
use crate::opaque;

/// # Safety
/// `linear` must give the bounds of readable memory.
pub(crate) unsafe trait Packet {
    /// Whether it starts with an Ethernet header.
    const ETHERNET: bool;

    /// Where the IP header starts.
    fn link_len(&self) -> usize;
    fn len(&self) -> usize;
    fn ifindex(&self) -> u32;
    /// The start and end of the bytes that can be read in place.
    fn linear(&self) -> (usize, usize);

    /// # Safety
    /// `to` must have room for `len` bytes.
    unsafe fn load_raw(&self, offset: usize, to: *mut c_void, len: usize) -> i64;

    /// # Safety
    /// `from` must have `len` bytes.
    unsafe fn store_raw(&self, offset: usize, from: *const c_void, len: usize) -> i64;

    /// Whether batman-adv's headers lie between the Ethernet header and the IP header.
    #[inline(always)]
    fn is_wrapped(&self) -> bool {
        false
    }

    /// The kernel has read the Ethernet header already, so it lies in place and takes no helper.
    #[inline(always)]
    fn macs(&self) -> Option<Macs> {
        let (start, end) = self.linear();
        if start + size_of::<Macs>() <= end {
            // SAFETY: it ends before `end`, and starts at an even address.
            Some(unsafe { *(start as *const Macs) })
        } else {
            None
        }
    }

    /// Fills the first `len` bytes of `to`. Fails if that is none of it, or more than all.
    #[inline(always)]
    fn load_part<T: FromBytes>(&self, offset: usize, to: &mut T, len: usize) -> Option<()> {
        let len = within::<T>(len)?;
        // SAFETY: `len` is within `to`, which takes any bytes.
        succeeded(unsafe { self.load_raw(offset, ptr::from_mut(to).cast(), len) })
    }

    #[inline(always)]
    fn load<T: FromBytes>(&self, offset: usize, to: &mut T) -> Option<()> {
        // SAFETY: `to` takes any bytes.
        succeeded(unsafe { self.load_raw(offset, ptr::from_mut(to).cast(), size_of::<T>()) })
    }

    /// Writes the first `len` bytes of `from`. Fails if that is none of it, or more than all.
    #[inline(always)]
    fn store_part<T>(&self, offset: usize, from: &T, len: usize) -> Option<()> {
        let len = within::<T>(len)?;
        // SAFETY: `len` is within `from`.
        succeeded(unsafe { self.store_raw(offset, ptr::from_ref(from).cast(), len) })
    }

    /// Writes all of `from` but the first `skipped` bytes, which is a constant.
    #[inline(always)]
    fn store_from<T>(&self, offset: usize, from: &T, skipped: usize) -> Option<()> {
        let len = size_of::<T>().checked_sub(skipped)?;
        // SAFETY: these bytes are the end of `from`.
        succeeded(unsafe {
            self.store_raw(offset, ptr::from_ref(from).byte_add(skipped).cast(), len)
        })
    }

    #[inline(always)]
    fn store<T>(&self, offset: usize, from: &T) -> Option<()> {
        self.store_from(offset, from, 0)
    }
}

#[inline(always)]
fn succeeded(status: i64) -> Option<()> {
    if status == 0 { Some(()) } else { None }
}

/// Checks a length in a way that the verifier can follow.
#[inline(always)]
fn within<T>(len: usize) -> Option<usize> {
    let last = opaque::value(len.wrapping_sub(1));
    if last < size_of::<T>() { Some(opaque::value(last) + 1) } else { None }
}

/// A socket buffer at TC ingress, on a link with an Ethernet header or without.
pub(crate) struct Skb<const ETHERNET: bool> {
    pub raw: *mut __sk_buff,
}

impl<const ETHERNET: bool> Skb<ETHERNET> {
    #[inline(always)]
    pub(crate) fn meta(&self) -> &__sk_buff {
        // SAFETY: the context lives as long as the program runs.
        unsafe { &*self.raw }
    }

    /// Cuts or grows it to `len` bytes. The kernel does not check that against the MTU.
    #[inline(always)]
    pub(crate) fn resize(&self, len: usize) -> Option<()> {
        if len == self.len() {
            return Some(());
        }
        // SAFETY: no pointer into the packet is held.
        succeeded(unsafe { bpf_skb_change_tail(self.raw, len as u32, 0) })
    }
}

// SAFETY: the bounds are the kernel's.
unsafe impl<const ETHERNET: bool> Packet for Skb<ETHERNET> {
    const ETHERNET: bool = ETHERNET;

    #[inline(always)]
    fn link_len(&self) -> usize {
        match (ETHERNET, self.is_wrapped()) {
            (false, _) => 0,
            (true, false) => Macs::HEADER_LEN,
            (true, true) => Macs::HEADER_LEN + size_of::<Unicast>(),
        }
    }

    /// It is read anew each time. So batman-adv needs no copy of the program and no room on the
    /// stack, and the verifier need not walk the program once more for it.
    #[inline(always)]
    fn is_wrapped(&self) -> bool {
        // SAFETY: the context lives as long as the program runs.
        ETHERNET
            && unsafe { (&raw const (*self.raw).protocol).read_volatile() } == ETHER_TYPE.into()
    }

    #[inline(always)]
    fn len(&self) -> usize {
        self.meta().len as usize
    }

    #[inline(always)]
    fn ifindex(&self) -> u32 {
        self.meta().ifindex
    }

    #[inline(always)]
    fn linear(&self) -> (usize, usize) {
        (self.meta().data as usize, self.meta().data_end as usize)
    }

    #[inline(always)]
    unsafe fn load_raw(&self, offset: usize, to: *mut c_void, len: usize) -> i64 {
        // SAFETY: the caller's promise.
        unsafe { bpf_skb_load_bytes(self.raw.cast(), offset as u32, to, len as u32) }
    }

    #[inline(always)]
    unsafe fn store_raw(&self, offset: usize, from: *const c_void, len: usize) -> i64 {
        // Some devices hand over a sum of all that follows the link's header.
        let flags = if offset == 0 && ETHERNET { 0 } else { BPF_F_RECOMPUTE_CSUM.into() };
        // SAFETY: the caller's promise.
        unsafe { bpf_skb_store_bytes(self.raw, offset as u32, from, len as u32, flags) }
    }
}

// SAFETY: the bounds are the kernel's.
unsafe impl Packet for XdpContext {
    const ETHERNET: bool = true;

    #[inline(always)]
    fn link_len(&self) -> usize {
        Macs::HEADER_LEN
    }

    #[inline(always)]
    fn len(&self) -> usize {
        // SAFETY: the context lives as long as the program runs.
        unsafe { bpf_xdp_get_buff_len(self.ctx) as usize }
    }

    #[inline(always)]
    fn ifindex(&self) -> u32 {
        self.ingress_ifindex() as u32
    }

    #[inline(always)]
    fn linear(&self) -> (usize, usize) {
        (self.data(), self.data_end())
    }

    #[inline(always)]
    unsafe fn load_raw(&self, offset: usize, to: *mut c_void, len: usize) -> i64 {
        // SAFETY: the caller's promise.
        unsafe { bpf_xdp_load_bytes(self.ctx, offset as u32, to, len as u32) }
    }

    #[inline(always)]
    unsafe fn store_raw(&self, offset: usize, from: *const c_void, len: usize) -> i64 {
        // SAFETY: the caller's promise; the helper only reads `from`.
        unsafe { bpf_xdp_store_bytes(self.ctx, offset as u32, from.cast_mut(), len as u32) }
    }
}

//! The kernel's trie of this router's own addresses and of the prefixes that may ask.

use aya::Ebpf;
use aya::maps::MapData;
use aya::maps::lpm_trie::{Key, LpmTrie};
use cache_common::Addr;
use cache_common::maps::Access;
use ipnet::{IpNet, Ipv4Net};

use super::budget::ACL_CAPACITY;
use super::error::Error;
use super::object::{Plain, take_map};
use super::refill::Refill;
use crate::sorted::SortedMap;

const NAME: &str = "ACL";

pub(super) struct Acl {
    trie: LpmTrie<MapData, Plain<Addr>, Plain<Access>>,
    /// What `trie` holds.
    present: SortedMap<IpNet, Access>,
}

impl Acl {
    pub(super) fn take(ebpf: &mut Ebpf) -> Result<Self, Error> {
        Ok(Self { trie: take_map(ebpf, NAME)?, present: SortedMap::new() })
    }

    /// Adds before it removes, so that an address in both sets never loses its standing.
    pub(super) fn replace(&mut self, acl: &[(IpNet, Access)]) -> Result<(), Error> {
        // IPv4 is mapped into IPv6, and `::/0` must not speak for it.
        let mut wanted = SortedMap::from_iter([(Ipv4Net::default().into(), Access::DENIED)]);
        wanted.extend(acl.iter().map(|(net, standing)| (net.trunc(), *standing)));
        if wanted.len() > ACL_CAPACITY / 2 {
            return Err(Error::TooManyStandings(acl.len()));
        }
        for (net, &standing) in &wanted {
            if self.present.get(net) != Some(&standing) {
                let inserted =
                    Refill::default().retry(|| self.trie.insert(&key(net), Plain(standing), 0));
                inserted.map_err(|source| Error::map(NAME, source))?;
                self.present.insert(*net, standing);
            }
        }
        let gone = self.present.keys().filter(|net| !wanted.contains_key(net));
        for net in Vec::from_iter(gone.copied()) {
            self.present.remove(&net);
            self.trie.remove(&key(&net)).map_err(|source| Error::map(NAME, source))?;
        }
        Ok(())
    }
}

fn key(net: &IpNet) -> Key<Plain<Addr>> {
    let host_bits = net.max_prefix_len() - net.prefix_len();
    Key::new(128 - u32::from(host_bits), Plain(net.addr().into()))
}

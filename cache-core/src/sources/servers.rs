//! The servers that misses can go to: those configured, and those that announce themselves.

use std::time::Duration;

use cache_common::{Addr, Hops, Time};

use crate::tables::sort_short;
use crate::timers;
use crate::wire::{Announcement, ServedHosts};

const ANNOUNCED: usize = 32;

/// A server that misses can go to.
#[derive(Clone, Debug, PartialEq)]
pub struct KnownServer {
    /// The address that it is known by.
    pub addr: Addr,
    /// Its address in the other family, or [`Addr::NONE`].
    pub also: Addr,
    /// What it has to give.
    pub serves: ServedHosts,
    /// By its announcements.
    pub hops: Hops,
    /// Of its last announcement.
    pub sequence: u16,
    /// [`Time::NEVER`] for a configured one.
    pub expires: Time,
    /// It left a request unanswered, and others come first until then.
    pub silent_until: Time,
}

impl KnownServer {
    /// About how long ago it last announced itself.
    pub fn silence(&self, now: Time) -> Duration {
        timers::ANNOUNCEMENT_LIFE.saturating_sub(self.expires.since(now))
    }

    /// Whether the operator named it.
    pub fn is_configured(&self) -> bool {
        self.expires == Time::NEVER
    }

    fn has(&self, addr: &Addr) -> bool {
        self.addr == *addr || self.also == *addr
    }
}

#[derive(Debug, Default)]
pub(crate) struct Servers(Vec<KnownServer>);

impl Servers {
    pub(crate) fn configure(&mut self, configured: &[(Option<String>, Addr)]) {
        self.0.retain(|server| !server.is_configured());
        let servers = configured.iter().map(|(host, addr)| KnownServer {
            addr: *addr,
            also: Addr::NONE,
            serves: ServedHosts { gateway: host.is_none(), hosts: host.iter().cloned().collect() },
            hops: Hops::UNKNOWN,
            sequence: 0,
            expires: Time::NEVER,
            silent_until: Time(0),
        });
        self.0.splice(..0, servers);
    }

    /// Returns whether the announcement was news, and so worth passing on.
    pub(crate) fn hear(
        &mut self,
        addr: Addr,
        sequence: u16,
        hops: Hops,
        news: Announcement,
        now: Time,
    ) -> bool {
        self.0.retain(|server| now < server.expires);
        let Announcement { also, valid, serves } = news;
        let expires = now + valid;
        let heard = KnownServer { addr, also, serves, hops, sequence, expires, silent_until: now };
        let announced = self.0.iter_mut().filter(|server| !server.is_configured());
        let mut announced: Vec<_> = announced.collect();
        if let Some(known) = announced.iter_mut().find(|server| server.addr == addr) {
            if known.sequence == sequence {
                known.hops = known.hops.min(hops);
                return false;
            }
            // A restarted server numbers anew, so time left decides. But that does not count the
            // time on the way, and two close announcements would each seem to outdate the other.
            let newer = if expires.max(known.expires).since(expires.min(known.expires))
                > timers::FLOOD_TRANSIT
            {
                expires > known.expires
            } else {
                sequence.wrapping_sub(known.sequence) as i16 > 0
            };
            if !newer {
                return false;
            }
            // It can announce itself and still not answer, as when it does not allow this router.
            **known = KnownServer { silent_until: known.silent_until, ..heard };
        } else if announced.len() < ANNOUNCED {
            self.0.push(heard);
        } else {
            let farthest = announced.into_iter().max_by_key(|server| server.hops);
            let Some(farthest) = farthest.filter(|server| server.hops > hops) else { return false };
            *farthest = heard;
        }
        true
    }

    pub(crate) fn iter(&self, now: Time) -> impl Iterator<Item = &KnownServer> {
        self.0.iter().filter(move |server| now < server.expires)
    }

    /// Those that may be asked for `host`, the best first. Servers that name the host shut out
    /// gateways, which could not resolve it.
    pub(crate) fn ranked(&self, host: &str, now: Time) -> Vec<&KnownServer> {
        let mut servers: Vec<_> = self.iter(now).filter(|it| it.serves.names(host)).collect();
        if servers.is_empty() {
            servers.extend(self.iter(now).filter(|it| it.serves.gateway));
        }
        sort_short(&mut servers, |it| (now < it.silent_until, !it.is_configured(), it.hops));
        servers
    }

    /// The address that the server at `addr` announces itself by.
    pub(crate) fn known_by(&self, addr: &Addr) -> Addr {
        let announced = self.0.iter().find(|it| !it.is_configured() && it.has(addr));
        announced.map_or(*addr, |server| server.addr)
    }

    pub(crate) fn contains(&self, addr: &Addr) -> bool {
        self.0.iter().any(|server| server.has(addr))
    }

    pub(crate) fn is_silent(&self, addr: &Addr, now: Time) -> bool {
        self.0.iter().any(|server| server.has(addr) && now < server.silent_until)
    }

    pub(crate) fn set_silent(&mut self, addr: &Addr, silent: bool, now: Time) {
        for server in self.0.iter_mut().filter(|server| server.has(addr)) {
            server.silent_until = if silent { now + timers::BACK_OFF } else { Time(0) };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_echo_of_the_last_announcement_is_no_news_but_a_restart_is() {
        let (mut servers, addr) = (Servers::default(), Addr::from_v4_word(1));
        let mut hear = |sequence, millis| {
            let news = Announcement { valid: Duration::from_secs(100), ..Announcement::default() };
            servers.hear(addr, sequence, Hops(1), news, Time(0) + Duration::from_millis(millis))
        };
        assert!(hear(u16::MAX, 0) && hear(0, 5));
        assert!(!hear(u16::MAX, 10) && !hear(0, 15));
        assert!(hear(60_000, 5_000));
    }
}

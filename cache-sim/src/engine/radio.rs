//! The link layer: airtime, queues, carrier sense, loss and retries.
//!
//! On a shared channel a node waits until it hears nothing, and for a unicast until its receiver
//! hears nothing too. A broadcast is lost on whoever is already hearing something else. A link
//! with a channel of its own is one queue for both directions.

use std::collections::VecDeque;
use std::time::Duration;

use cache_core::Time;
use rand::Rng;
use rand::rngs::SmallRng;

use super::packet::{Packet, Payload};
use super::{Event, World};
use crate::scenario::{Channels, Standard};
use crate::terrain::{Link, Terrain};
use crate::{NodeId, Scenario};

/// What a queue's length is measured in, where it is kept as time.
const FULL_FRAME: usize = 1500;

/// The largest contention window, in slots.
const WIDEST_WINDOW: u64 = 1024;

/// 802.11's fixed costs, in nanoseconds.
struct Timing {
    difs: u64,
    slot: u64,
    /// Slots in the first contention window.
    window: u64,
    preamble: u64,
    /// SIFS and the acknowledgement.
    ack: u64,
}

impl Timing {
    const fn of(standard: Standard) -> Self {
        match standard {
            Standard::B => {
                Self { difs: 50_000, slot: 20_000, window: 32, preamble: 192_000, ack: 314_000 }
            }
            Standard::G => {
                Self { difs: 28_000, slot: 9_000, window: 16, preamble: 26_000, ack: 44_000 }
            }
        }
    }
}

/// A node's place on the shared channel. It contends or sends while its queue is not empty.
#[derive(Default)]
struct Station {
    /// Each with its receiver, or `None` for all in range.
    queue: VecDeque<(Option<NodeId>, Packet)>,
    /// At the first frame so far.
    tries: usize,
    /// Who will have the frame that is in the air.
    hearers: Vec<NodeId>,
}

pub(crate) struct Radio {
    timing: Timing,
    byte_time: f64,
    stations: Vec<Station>,
    /// Until when each node hears something on the shared channel.
    busy: Vec<Time>,
    /// Until when each link's own channel is taken.
    taken: Vec<Time>,
    pub rng: SmallRng,
}

impl Radio {
    pub(crate) fn new(scenario: &Scenario, terrain: &Terrain, rng: SmallRng) -> Self {
        Self {
            timing: Timing::of(scenario.standard),
            byte_time: 8e9 / scenario.bandwidth,
            stations: (0..terrain.len()).map(|_| Station::default()).collect(),
            busy: vec![Time(0); terrain.len()],
            taken: vec![Time(0); terrain.channels],
            rng,
        }
    }

    fn airtime(&self, bytes: usize, acknowledged: bool) -> u64 {
        let ack = if acknowledged { self.timing.ack } else { 0 };
        self.timing.preamble + (bytes as f64 * self.byte_time) as u64 + ack
    }

    /// The wait for a free channel before a frame that has failed `tries` times.
    fn backoff(&mut self, tries: usize) -> u64 {
        let window = (self.timing.window << tries).min(WIDEST_WINDOW);
        self.timing.difs + self.timing.slot * (self.rng.random::<u64>() & (window - 1))
    }

    fn crosses(&mut self, link: &Link) -> bool {
        link.quality >= 1.0 || self.rng.random::<f32>() < link.quality
    }
}

impl World<'_> {
    pub(super) fn unicast(&mut self, node: NodeId, next: NodeId, packet: Packet) {
        let link = self.terrain.link(node, next).copied();
        match link {
            Some(link) if self.has_own_channel(&link) => self.send_alone(node, link, packet),
            None if self.scenario.channels == Channels::PerLink => {
                self.agenda.push(self.now, Event::Undeliverable { node, next, packet });
            }
            _ => self.enqueue(node, Some(next), packet),
        }
    }

    /// One transmission reaches all of a node's radio links, and each wire takes one more.
    pub(super) fn broadcast(&mut self, node: NodeId, packet: Packet) {
        let links = std::mem::take(&mut self.terrain.links[node]);
        let airtime = self.radio.airtime(packet.len(), false);
        for link in &links {
            if self.has_own_channel(link) && !self.is_full(link) {
                let arrival = self.take_channel(link, airtime, 0);
                if self.radio.crosses(link) {
                    let packet = packet.clone();
                    self.agenda.push(arrival, Event::Receive { node: link.to, from: node, packet });
                }
            }
            if link.wired {
                self.count(&packet, 0, 0);
            }
        }
        let has_radio = links.is_empty() || links.iter().any(|link| !link.wired);
        self.terrain.links[node] = links;
        match self.scenario.channels {
            Channels::Shared if has_radio => self.enqueue(node, None, packet),
            Channels::PerLink if has_radio => self.count(&packet, 0, airtime),
            _ => {}
        }
    }

    fn has_own_channel(&self, link: &Link) -> bool {
        link.wired || self.scenario.channels == Channels::PerLink
    }

    fn is_full(&self, link: &Link) -> bool {
        let longest = self.radio.airtime(FULL_FRAME, true) * self.scenario.queue as u64;
        self.radio.taken[link.channel].since(self.now) > Duration::from_nanos(longest)
    }

    /// Books the link's next turn, and returns when that ends.
    fn take_channel(&mut self, link: &Link, airtime: u64, tries: usize) -> Time {
        let start = self.radio.taken[link.channel].max(self.now);
        self.radio.taken[link.channel] = Time(start.0 + self.radio.backoff(tries) + airtime);
        self.radio.taken[link.channel]
    }

    fn send_alone(&mut self, node: NodeId, link: Link, packet: Packet) {
        if self.is_full(&link) {
            return self.lose(packet);
        }
        let (airtime, mut end) = (self.radio.airtime(packet.len(), true), self.now);
        for tries in 0..self.scenario.tries {
            end = self.take_channel(&link, airtime, tries);
            self.count(&packet, tries, if link.wired { 0 } else { airtime });
            if self.radio.crosses(&link) {
                return self.agenda.push(end, Event::Receive { node: link.to, from: node, packet });
            }
        }
        self.agenda.push(end, Event::Undeliverable { node, next: link.to, packet });
    }

    fn enqueue(&mut self, node: NodeId, next: Option<NodeId>, packet: Packet) {
        let queue = &mut self.radio.stations[node].queue;
        match queue.len() {
            0 => {
                queue.push_back((next, packet));
                self.contend_after(node, self.now);
            }
            waiting if waiting > self.scenario.queue => self.lose(packet),
            // As in ns-2, routing goes before all but the frame in hand.
            _ if matches!(packet.payload, Payload::Routing(_)) => queue.insert(1, (next, packet)),
            _ => queue.push_back((next, packet)),
        }
    }

    fn contend_after(&mut self, node: NodeId, time: Time) {
        let free = time.max(self.radio.busy[node]);
        let backoff = self.radio.backoff(self.radio.stations[node].tries);
        self.agenda.push(Time(free.0 + backoff), Event::Contend(node));
    }

    /// The node's backoff has run out.
    pub(super) fn contend(&mut self, node: NodeId) {
        let (radio, now) = (&mut self.radio, self.now);
        if radio.busy[node] > now {
            return self.contend_after(node, now);
        }
        let Some((next, packet)) = radio.stations[node].queue.front() else { return };
        let links = match *next {
            Some(next) => self.terrain.link(node, next).map_or(&[][..], std::slice::from_ref),
            None => &self.terrain.links[node],
        };
        if let (Some(_), [link]) = (next, links)
            && radio.busy[link.to] > now
        {
            let free = radio.busy[link.to];
            return self.contend_after(node, free);
        }

        let end = Time(now.0 + radio.airtime(packet.len(), next.is_some()));
        let packet = packet.clone();
        for link in links {
            if !link.wired && radio.busy[link.to] <= now && radio.crosses(link) {
                radio.stations[node].hearers.push(link.to);
            }
        }
        for &other in &self.terrain.earshot[node] {
            radio.busy[other] = radio.busy[other].max(end);
        }
        self.count(&packet, self.radio.stations[node].tries, end.0 - now.0);
        self.agenda.push(end, Event::Sent(node));
    }

    /// The node's frame has left the shared channel.
    pub(super) fn sent(&mut self, node: NodeId) {
        let station = &mut self.radio.stations[node];
        let Some((next, packet)) = station.queue.pop_front() else { return };
        let missed = next.filter(|_| station.hearers.is_empty());
        station.tries += 1;
        if missed.is_some() && station.tries < self.scenario.tries {
            station.queue.push_front((next, packet));
            return self.contend_after(node, self.now);
        }
        station.tries = 0;
        let mut hearers = std::mem::take(&mut station.hearers);
        if !station.queue.is_empty() {
            self.contend_after(node, self.now);
        }
        for hearer in hearers.drain(..) {
            self.receive(hearer, node, &packet);
        }
        self.radio.stations[node].hearers = hearers;
        if let Some(next) = missed {
            self.undeliverable(node, next, packet);
        }
    }

    /// Takes back the frames that wait for a neighbour which has gone.
    pub(super) fn recall(&mut self, node: NodeId, gone: NodeId) -> Vec<Packet> {
        let queue = &mut self.radio.stations[node].queue;
        let waiting = queue.split_off(queue.len().min(1));
        let (recalled, rest): (Vec<_>, _) = waiting.into_iter().partition(|it| it.0 == Some(gone));
        queue.extend(rest);
        recalled.into_iter().map(|(_, packet)| packet).collect()
    }

    /// A frame that has failed `tries` times is put on a link.
    fn count(&mut self, packet: &Packet, tries: usize, airtime: u64) {
        if self.is_measured(self.now) {
            self.outcome.messages += 1;
            self.outcome.airtime += Duration::from_nanos(airtime);
            self.outcome.bytes[packet.traffic() as usize] += packet.len() as u64;
            self.moved.mesh += if tries == 0 { packet.len() as u64 } else { 0 };
        }
    }
}

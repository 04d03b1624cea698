//! One run: the world, and the events that move it.
//!
//! Each file below is one layer, as methods of [`World`].

mod agenda;
mod client;
mod content;
mod origin;
mod packet;
mod radio;
mod reader;
mod router;
mod routing;
mod store;
mod tcp;
mod transfer;

use std::num::NonZeroUsize;
use std::time::Duration;

use anyhow::{Result, ensure};
use bytes::Bytes;
use cache_core::{FetchId, ItemId, ReaderId, Source, Time};
use foldhash::HashMap;
use lru::LruCache;
use rand::Rng;
use rand::rngs::SmallRng;

use crate::rollout::{self, Moved};
use crate::terrain::Terrain;
use crate::workload::{self, Cue, Demand, Library, exponential};
use crate::{Chance, Inputs, NodeId, Outcome, Scenario};
use agenda::Agenda;
use packet::Packet;
use tcp::ConnectionId;

/// How often moving nodes' links are worked out anew.
const STEP: Duration = Duration::from_millis(500);

/// Routers come up within this time, so that their periodic messages are not in step.
const BOOT: Duration = Duration::from_secs(10);

/// More than are ever under way at once.
const FLOODS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

enum Event {
    Move,
    Boot(NodeId),
    Timer(NodeId),
    Ask {
        client: NodeId,
        item: usize,
    },
    Deadline {
        client: NodeId,
        fetch: FetchId,
    },
    ReadDeadline {
        client: NodeId,
        reader: ReaderId,
    },
    Update,
    /// Something has crossed a server's uplink.
    FromOrigin(NodeId, FetchId, origin::Wanted),
    /// A server goes down, or comes back.
    Outage(NodeId),

    Contend(NodeId),
    Sent(NodeId),
    Receive {
        node: NodeId,
        from: NodeId,
        packet: Packet,
    },
    Undeliverable {
        node: NodeId,
        next: NodeId,
        packet: Packet,
    },

    Dispatch {
        node: NodeId,
        packet: Packet,
    },
    SeekRoute {
        node: NodeId,
        to: NodeId,
    },
    AdvertiseRoutes(NodeId),

    Intercept {
        node: NodeId,
        from: NodeId,
        packet: Packet,
    },
    Deliver {
        node: NodeId,
        source: Source,
        datagram: Bytes,
    },
    AnswerPull(ConnectionId),
    Silence(ConnectionId),
    KeepAlive(ConnectionId),
    Resend(tcp::Segment),
}

struct World<'a> {
    scenario: &'a Scenario,
    now: Time,
    /// No request is made after this.
    end: Time,
    agenda: Agenda<Event>,
    terrain: Terrain,
    radio: radio::Radio,
    routing: routing::Routing,
    /// Each flooded message as it set out, by its bytes.
    origins: LruCache<Bytes, Packet>,
    routers: Vec<router::Router>,
    connections: tcp::Connections,
    transfers: transfer::Transfers,
    library: Library,
    content: content::Content,
    demand: Demand,
    script: std::vec::IntoIter<Cue>,
    /// The clients that have yet to ask, each with its image.
    rollout: std::vec::IntoIter<(NodeId, usize)>,
    asking: HashMap<(NodeId, FetchId), Vec<client::Asking>>,
    reading: HashMap<(NodeId, ReaderId), reader::Reading>,
    /// When a request of each client for each item last got to its server.
    at_server: HashMap<(NodeId, ItemId), Time>,
    outages: SmallRng,
    updates: SmallRng,
    /// Its speed in bits a second, and until when each node's is busy.
    uplink: Option<(f64, Vec<Time>)>,
    moved: Moved,
    outcome: Outcome,
}

/// Simulates `scenario`, whose files are `inputs`.
pub fn run(scenario: &Scenario, inputs: &Inputs, seed: u64) -> Result<Outcome> {
    simulate(scenario, inputs, seed).map(|(outcome, _)| outcome)
}

pub(crate) fn simulate(
    scenario: &Scenario,
    inputs: &Inputs,
    seed: u64,
) -> Result<(Outcome, Moved)> {
    scenario.check()?;
    let mut world = World::new(scenario, inputs, seed)?;
    world.start();
    while let Some((time, event)) = world.agenda.pop()
        && (time <= world.end || !world.asking.is_empty() || !world.reading.is_empty())
    {
        world.now = time;
        world.handle(event);
    }
    ensure!(!world.outcome.records.is_empty(), "no request falls between `warm-up` and `duration`");
    for (counter, count) in world.routers.iter().flat_map(|it| it.node.counters().iter()) {
        world.outcome.counters.add(counter, count);
    }
    world.outcome.copies = scenario.is_rollout().then(|| {
        rollout::copies(&scenario.images, &world.terrain, &world.outcome.records, world.moved)
    });
    let objects = inputs.trace.iter().flat_map(|trace| trace.objects.list.clone()).collect();
    Ok((Outcome { names: world.terrain.names.list, objects, ..world.outcome }, world.moved))
}

impl<'a> World<'a> {
    fn new(scenario: &'a Scenario, inputs: &Inputs, seed: u64) -> Result<Self> {
        let trace = inputs.trace.as_ref();
        let script = |terrain| trace.map(|it| workload::script(scenario, it, terrain, seed));
        let mut end = Time(0) + scenario.duration;
        if scenario.duration.is_zero() {
            // A trace without times lasts as long as its clients take, however they move.
            let unmoved = Terrain::new(scenario, inputs, seed, 0.0)?;
            let cues = trace.map(|it| workload::script(scenario, it, &unmoved, seed));
            end = cues.and_then(|cues| cues.last().map(|cue| cue.at)).unwrap_or(end);
        }
        let terrain =
            Terrain::new(scenario, inputs, seed, end.since(Time(0)).as_secs_f64().max(1.0))?;
        if scenario.duration.is_zero() && scenario.is_rollout() {
            ensure!(!terrain.moves(), "a roll-out on nodes that move needs a `duration`");
            end = Time::NEVER;
        }
        let nodes = terrain.len();
        Ok(Self {
            scenario,
            now: Time(0),
            end,
            agenda: Agenda::new(),
            radio: radio::Radio::new(scenario, &terrain, Chance::Radio.of(seed, 0)),
            routing: routing::Routing::new(scenario, nodes),
            origins: LruCache::new(FLOODS),
            routers: (0..nodes)
                .map(|it| router::Router::new(scenario, &terrain, it, seed))
                .collect(),
            connections: tcp::Connections::default(),
            transfers: transfer::Transfers::default(),
            library: Library::new(scenario, trace, terrain.servers.len(), seed),
            content: content::Content::new(inputs.shared),
            demand: Demand::new(scenario, nodes, seed),
            script: script(&terrain).unwrap_or_default().into_iter(),
            rollout: rollout::requests(scenario, &terrain, seed).into_iter(),
            asking: HashMap::default(),
            reading: HashMap::default(),
            at_server: HashMap::default(),
            outages: Chance::Outages.of(seed, 0),
            updates: Chance::Updates.of(seed, 0),
            uplink: inputs.uplink.map(|speed| (speed, vec![Time(0); nodes])),
            moved: Moved::default(),
            outcome: Outcome::default(),
            terrain,
        })
    }

    fn start(&mut self) {
        for node in 0..self.terrain.len() {
            let up = self.now + BOOT.mul_f64(self.radio.rng.random());
            self.agenda.push(up, Event::Boot(node));
        }
        if self.terrain.moves() {
            self.agenda.push(self.now + STEP, Event::Move);
        }
        if self.scenario.trace.is_some() {
            self.cue();
        } else if self.scenario.is_rollout() {
            self.roll_out(self.now + self.scenario.warm_up);
        } else {
            self.terrain.clients.clone().into_iter().for_each(|client| self.think(client));
        }
        self.terrain.servers.clone().into_iter().for_each(|server| self.plan_outage(server));
        self.plan_update();
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Move => {
                self.terrain.move_to(self.scenario, self.now.since(Time(0)).as_secs_f64());
                self.agenda.push(self.now + STEP, Event::Move);
            }
            Event::Boot(node) => {
                self.tell(node, |cx| cx.start());
                self.advertise_routes(node);
            }
            Event::Timer(node) => self.on_timer(node),
            Event::Ask { client, item } => self.ask(client, item),
            Event::Deadline { client, fetch } => self.deadline(client, fetch),
            Event::ReadDeadline { client, reader } => {
                self.stop_reading(client, reader, false);
                self.settle(client);
            }
            Event::Update => self.update(),
            Event::FromOrigin(node, fetch, wanted) => {
                self.receive_from_origin(node, fetch, wanted);
                self.settle(node);
            }
            Event::Outage(server) => {
                self.routers[server].down ^= true;
                self.plan_outage(server);
            }
            Event::Contend(node) => self.contend(node),
            Event::Sent(node) => self.sent(node),
            Event::Receive { node, from, packet } => self.receive(node, from, &packet),
            Event::Undeliverable { node, next, packet } => self.undeliverable(node, next, packet),
            Event::Dispatch { node, packet } => _ = self.dispatch(node, packet),
            Event::SeekRoute { node, to } => self.seek_route(node, to),
            Event::AdvertiseRoutes(node) => self.advertise_routes(node),
            Event::Intercept { node, from, packet } => self.intercept(node, from, packet),
            Event::Deliver { node, source, datagram } => self.deliver(node, source, &datagram),
            Event::AnswerPull(connection) => self.answer_pull(connection),
            Event::Silence(connection) => self.check_silence(connection),
            Event::KeepAlive(connection) => self.keep_alive(connection),
            Event::Resend(segment) => self.send_segment(segment),
        }
    }

    fn is_measured(&self, time: Time) -> bool {
        time.since(Time(0)) >= self.scenario.warm_up
    }

    /// Schedules the server's next going down or coming back.
    fn plan_outage(&mut self, server: NodeId) {
        let (share, down) = (self.scenario.server_down, self.routers[server].down);
        let outages_long = if down { 1.0 } else { (1.0 - share) / share };
        let stays =
            exponential(self.scenario.outage, &mut self.outages).as_secs_f64() * outages_long;
        if let Ok(stays) = Duration::try_from_secs_f64(stays)
            && !(down && share == 1.0)
        {
            self.agenda.push(self.now + stays, Event::Outage(server));
        }
    }

    fn plan_update(&mut self) {
        if !self.scenario.update.is_zero() {
            let mean = self.scenario.update / self.library.len() as u32;
            let gap = exponential(mean, &mut self.updates).max(Duration::from_micros(1));
            self.agenda.push(self.now + gap, Event::Update);
        }
    }

    /// An item changes at its server, while copies elsewhere stay fresh by their TTL.
    fn update(&mut self) {
        let item = self.updates.random_range(0..self.library.len());
        let (id, servers) = (self.library.key(item).id(), &self.terrain.servers);
        self.library.update(item);
        self.tell(servers[item % servers.len()], |cx| cx.remove(&id));
        self.plan_update();
    }
}

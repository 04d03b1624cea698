//! The order in which a request tries its ways to a response, and when it starts the next.
//!
//! Copies in the mesh come before the uplink. A way is late only when its source is down, never
//! because it is slow, so an origin that thinks for long is still asked once. The next way then
//! starts beside it (RFC 8305), and whichever answers first wins.

use cache_common::Time;

use crate::timers;
use crate::wire::Condition;

/// A way to a response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Way {
    /// As an item, which any cache may have. If none has, the server sends the request.
    Mesh,
    /// The same, but the server sends nothing.
    Copy,
    /// By this node's own route.
    Origin,
    /// From the gateway, in a pass.
    Gateway,
    /// A copy that the origin cannot vouch for, from here or from any router.
    Stale,
}

/// What is known of the sources for one URL.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Outlook {
    /// The daemon that would be asked. `None` if the mesh's way is this node's own route.
    pub server: Option<Condition>,
    /// The origin, by the mesh's way.
    pub by_mesh: Condition,
    /// The origin, by this node's own route.
    pub direct: Condition,
    /// Its own route has lately failed where the gateway's has not.
    pub prefers_gateway: bool,
    /// A connection by its own route gets only [`timers::patience_in_outage`].
    pub is_hopeless: bool,
    /// That route is down, and another gateway's is not.
    pub has_better_gateway: bool,
    /// The last connection or check by that route has failed.
    pub is_failing: bool,
    /// A packet has just come from the origin by that route.
    pub is_heard: bool,
    /// The origin has lately taken a request and left it unanswered.
    pub is_stalled: bool,
}

impl Outlook {
    /// Whether no way is expected to reach the origin.
    pub fn is_outage(&self) -> bool {
        self.by_mesh == Condition::Down && self.direct == Condition::Down
    }

    fn is_down(&self, way: Way) -> bool {
        match way {
            Way::Origin => self.direct == Condition::Down,
            Way::Stale => true,
            _ => self.by_mesh == Condition::Down,
        }
    }

    /// Whether `way` goes through the server.
    fn is_remote(&self, way: Way) -> bool {
        self.server.is_some() && matches!(way, Way::Mesh | Way::Copy | Way::Gateway)
    }

    /// Whether both would wait for the same source.
    fn overlap(&self, one: Way, other: Way) -> bool {
        one != Way::Stale && other != Way::Stale && self.is_remote(one) == self.is_remote(other)
    }
}

/// What a request does next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Step {
    /// It starts this way, beside any that are under way.
    Start(Way),
    /// It waits for those, and asks again when one ends or [`timers::HEAD_START`] has passed.
    Wait,
    /// It has failed.
    GiveUp,
}

/// The ways of one request. It must be safe to repeat, unless it has only one.
#[derive(Debug)]
pub struct Plan {
    waiting: Vec<Way>,
    running: Vec<Running>,
}

#[derive(Debug)]
struct Running {
    way: Way,
    began: Time,
    /// When it is given up, if its server is down by then.
    deadline: Time,
}

impl Plan {
    /// `ways` are in the order that is best while every source is up.
    pub fn new(ways: &[Way]) -> Self {
        Self { waiting: ways.to_vec(), running: Vec::new() }
    }

    /// `way` has failed, or was not worth starting.
    pub fn end(&mut self, way: Way) {
        self.running.retain(|it| it.way != way);
    }

    /// The origin may have seen the request, so no further way is to send it.
    pub fn stop_sending(&mut self) {
        self.waiting.retain(|way| *way == Way::Stale);
    }

    /// Since when a way has waited for the server, if one does.
    pub fn awaits_server(&self, outlook: &Outlook) -> Option<Time> {
        self.running.iter().find(|it| outlook.is_remote(it.way)).map(|it| it.began)
    }

    /// The next step.
    pub fn next(&mut self, outlook: &Outlook, now: Time) -> Step {
        let is_server_down = outlook.server == Some(Condition::Down);
        let is_late = |&Running { way, began, .. }: &Running| {
            outlook.is_down(way) && now.since(began) >= timers::HEAD_START
        };
        if !self.running.iter().all(is_late) {
            return Step::Wait;
        }
        if let Some(at) = self.choose(outlook) {
            let way = self.waiting.remove(at);
            let deadline = now + timers::patience_in_outage(is_server_down);
            self.running.push(Running { way, began: now, deadline });
            return Step::Start(way);
        }
        // Every other source fails by itself, but a server that is down says nothing.
        let is_spent =
            |it: &Running| is_server_down && outlook.is_remote(it.way) && now >= it.deadline;
        if self.running.iter().all(is_spent) { Step::GiveUp } else { Step::Wait }
    }

    fn choose(&self, outlook: &Outlook) -> Option<usize> {
        let is_free = |way: Way| self.running.iter().all(|it| !outlook.overlap(it.way, way));
        let rank = |way: Way| match way {
            // Even with its server down, it finds the fresh copies nearby.
            Way::Mesh | Way::Copy if self.running.is_empty() && self.waiting[0] == way => 0,
            Way::Stale if outlook.is_outage() => 1,
            Way::Gateway if outlook.prefers_gateway && self.waiting[0] == Way::Origin => 2,
            Way::Stale => 5,
            _ if outlook.is_down(way) => 4,
            _ => 3,
        };
        let free = (0..self.waiting.len()).filter(|&at| is_free(self.waiting[at]));
        free.min_by_key(|&at| rank(self.waiting[at]))
    }
}

#[cfg(test)]
mod tests {
    use super::Condition::{Down, Unknown, Up};
    use super::Way::{Gateway, Mesh, Origin, Stale};
    use super::*;

    fn outlook(server: Option<Condition>, by_mesh: Condition, direct: Condition) -> Outlook {
        let [prefers_gateway, is_hopeless, has_better_gateway, is_failing, is_heard, is_stalled] =
            [false; 6];
        Outlook {
            server,
            by_mesh,
            direct,
            prefers_gateway,
            is_hopeless,
            has_better_gateway,
            is_failing,
            is_heard,
            is_stalled,
        }
    }

    /// The ways that start in a minute in which only the search for a stale copy ends, and whether
    /// the request then gives up.
    fn run(ways: &[Way], outlook: Outlook) -> (Vec<Way>, bool) {
        let (mut plan, mut started) = (Plan::new(ways), Vec::new());
        for tick in 0..1200 {
            match plan.next(&outlook, Time(0) + timers::HEAD_START * tick) {
                Step::Start(way) => started.push(way),
                Step::Wait => plan.end(Stale),
                Step::GiveUp => return (started, true),
            }
        }
        (started, false)
    }

    #[test]
    fn only_a_source_that_is_down_gets_company() {
        let ways = [Mesh, Origin, Gateway, Stale];
        for (outlook, started) in [
            (outlook(Some(Up), Up, Unknown), vec![Mesh]),
            (outlook(Some(Down), Down, Unknown), vec![Mesh, Origin]),
            (outlook(Some(Up), Down, Down), vec![Mesh, Stale, Origin]),
            // On a gateway, the mesh's way is the direct one.
            (outlook(None, Down, Down), vec![Mesh, Stale]),
        ] {
            assert_eq!(run(&ways, outlook), (started, false), "{outlook:?}");
        }
    }

    #[test]
    fn a_request_waits_for_a_live_server_and_not_for_a_dead_one() {
        assert_eq!(run(&[Mesh, Stale], outlook(Some(Up), Down, Down)), (vec![Mesh, Stale], false));
        assert_eq!(run(&[Mesh, Stale], outlook(Some(Down), Down, Down)), (vec![Mesh, Stale], true));
    }

    #[test]
    fn the_gateway_comes_first_where_the_direct_route_fails() {
        let failing = Outlook { prefers_gateway: true, ..outlook(Some(Up), Up, Unknown) };
        for outlook in [failing, outlook(Some(Up), Up, Down)] {
            assert_eq!(run(&[Origin, Gateway], outlook).0, [Gateway]);
        }
    }
}

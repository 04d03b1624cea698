//! Where each node is at any time.

use rand::Rng;

use crate::Scenario;
use crate::scenario::Point;

/// Times in seconds, with the position at each. A node moves evenly from one to the next.
#[derive(Clone, Debug)]
pub(crate) struct Track(Vec<(f64, Point)>);

impl Track {
    pub(crate) fn still(at: Point) -> Self {
        Self(vec![(0.0, at)])
    }

    /// Random waypoint until `end`. Nodes set off at once, so that they do not pause in step.
    pub(crate) fn random(scenario: &Scenario, end: f64, rng: &mut impl Rng) -> Self {
        let (Point { x: width, y: height }, (slowest, fastest)) = (scenario.area, scenario.speed);
        let mut anywhere = || {
            let point = Point { x: rng.random::<f64>() * width, y: rng.random::<f64>() * height };
            (point, rng.random_range(slowest..=fastest))
        };
        let (mut track, mut time) = (Self::still(anywhere().0), 0.0);
        while fastest > 0.0 && time < end {
            let (to, speed) = anywhere();
            time = track.head_for(time, to, speed) + scenario.pause.as_secs_f64();
        }
        track
    }

    /// Sets off at `time` from wherever it then is, and returns when it will arrive.
    pub(crate) fn head_for(&mut self, time: f64, to: Point, speed: f64) -> f64 {
        let from = self.at(time);
        self.0.truncate(self.0.partition_point(|&(at, _)| at < time));
        self.0.push((time, from));
        if speed == 0.0 {
            return time;
        }
        let arrival = time + from.squared_distance(to).sqrt() / speed;
        self.0.push((arrival, to));
        arrival
    }

    pub(crate) fn moves(&self) -> bool {
        self.0.len() > 1
    }

    pub(crate) fn at(&self, time: f64) -> Point {
        let next = self.0.partition_point(|&(at, _)| at <= time);
        let (left, from) = self.0[next.saturating_sub(1)];
        self.0.get(next).map_or(from, |&(due, to)| from.towards(to, (time - left) / (due - left)))
    }
}

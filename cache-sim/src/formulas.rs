//! The cost model of Du's thesis, section 5.1. Delay is in hops, and energy in messages.

use std::f64::consts::PI;

use cache_core::schemes::flood_cost;

/// The parameters of the cost model in Du's thesis.
#[derive(Clone, Copy, Debug)]
pub struct Model {
    /// L: hops to the server.
    pub server: u8,
    /// P: the chance that any one node holds the item.
    pub probability: f64,
    /// ρ: nodes to a square hop.
    pub density: f64,
}

/// What one request costs on average.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Cost {
    /// In hops.
    pub delay: f64,
    /// In messages.
    pub energy: f64,
}

impl Model {
    /// Formulas 5.1 and 5.2.
    pub fn simple(&self) -> Cost {
        let hops = f64::from(self.server) * (1.0 - self.probability);
        Cost { delay: hops, energy: hops }
    }

    /// The sums in 5.3 and 5.4, which the closed form printed under them does not equal.
    pub fn hop_by_hop(&self) -> Cost {
        let hops = self.expected_hops(self.server);
        Cost { delay: hops, energy: hops }
    }

    /// Formulas 5.6 and 5.7.
    pub fn zone(&self, radius: u8) -> Cost {
        let radius = f64::from(radius);
        let delay = flood_cost(radius, self.server.into(), self.density, self.probability);
        Cost { delay, energy: delay - radius + self.members(radius) }
    }

    /// Formulas 5.8 and 5.9, with a relay as likely to resolve a request as a node is to hold it.
    pub fn cocktail(&self, radius: u8) -> Cost {
        let edge = (radius + 1).min(self.server);
        let onward = f64::from(edge) + self.expected_hops(self.server - edge);
        let (radius, members) = (f64::from(radius), self.members(radius.into()));
        let beyond = (1.0 - self.probability).powf(members) * onward;
        Cost { delay: radius + beyond, energy: members + beyond }
    }

    fn members(&self, radius: f64) -> f64 {
        self.density * PI * radius * radius
    }

    /// The links crossed to the first holder, on a path that ends at a server after `length`.
    fn expected_hops(&self, length: u8) -> f64 {
        (1..=length).fold(0.0, |sum, hop| sum + (1.0 - self.probability).powi(hop.into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn model(server: u8) -> Model {
        Model { server, probability: 0.1, density: 1.0 }
    }

    #[test]
    fn hop_by_hop_is_the_sum() {
        assert!((model(1).hop_by_hop().delay - 0.9).abs() < 1e-9);
        assert!((model(5).hop_by_hop().delay - 3.68559).abs() < 1e-9);
    }

    #[test]
    fn the_cocktail_is_formula_5_8_term_by_term() {
        let (server, radius, missed) = (20, 2, 0.9_f64.powf(4.0 * PI));
        let relay = |i: i32| f64::from(2 * radius + i) * 0.1 * 0.9_f64.powi(i - 1);
        let delay = f64::from(radius) * (1.0 - missed)
            + f64::from(radius + server) * missed * 0.9_f64.powi(server - radius - 1)
            + missed * (1..server - radius).map(relay).sum::<f64>();
        assert!((model(20).cocktail(2).delay - delay).abs() < 1e-9);
    }
}

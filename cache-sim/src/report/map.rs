//! A picture of the mesh: nodes where they stand at the start, or else in rings round the server.

use std::f64::consts::TAU;

use super::{chart, escape};
use crate::NodeId;
use crate::scenario::Point;
use crate::terrain::Terrain;

const SIZE: f64 = 860.0;
const MARGIN: f64 = 14.0;

pub(crate) fn draw(terrain: &Terrain) -> String {
    let points =
        if terrain.positions.is_empty() { rings(terrain) } else { terrain.positions.clone() };
    let bounds = |axis: fn(&Point) -> f64| {
        let least = points.iter().map(axis).fold(f64::INFINITY, f64::min);
        (least, points.iter().map(axis).fold(least, f64::max) - least)
    };
    let ((left, width), (top, height)) = (bounds(|it| it.x), bounds(|it| it.y));
    let scale = SIZE / width.max(height).max(1.0);
    let at = |node: NodeId| {
        (MARGIN + (points[node].x - left) * scale, MARGIN + (points[node].y - top) * scale)
    };

    let mut body = String::new();
    for (node, links) in terrain.links.iter().enumerate() {
        for link in links.iter().filter(|link| link.to > node) {
            body += &chart::line(
                at(node),
                at(link.to),
                if link.wired { "#edae4988" } else { "#00798c44" },
            );
        }
    }
    let others = (0..terrain.len()).filter(|node| !terrain.servers.contains(node));
    let radius = if terrain.len() > 500 { 2 } else { 4 };
    let dots = others.map(|node| (node, radius, "#2e4057"));
    for (node, radius, colour) in dots.chain(terrain.servers.iter().map(|&it| (it, 9, "#d1495b"))) {
        let ((x, y), name) = (at(node), escape(&terrain.names.list[node]));
        body += &format!(
            "<circle cx='{x:.1}' cy='{y:.1}' r='{radius}' fill='{colour}'><title>{name}</title></circle>"
        );
    }
    chart::svg("The mesh", (width * scale + 2.0 * MARGIN, height * scale + 2.0 * MARGIN), &body)
}

/// A ring for each hop from the first server, and for each branch a slice as wide as it is large.
fn rings(terrain: &Terrain) -> Vec<Point> {
    let (nodes, root) = (terrain.len(), terrain.servers[0]);
    let (mut order, mut parent, mut depth) = (vec![root], vec![None; nodes], vec![0.0; nodes]);
    parent[root] = Some(root);
    let mut next = 0;
    while let Some(&node) = order.get(next) {
        for link in &terrain.links[node] {
            if parent[link.to].is_none() {
                (parent[link.to], depth[link.to]) = (Some(node), depth[node] + 1.0);
                order.push(link.to);
            }
        }
        next += 1;
    }
    // Those that the server cannot reach go outside the last ring.
    let outside = depth.iter().copied().fold(0.0, f64::max) + 1.0;
    for node in (0..nodes).filter(|&node| parent[node].is_none()) {
        depth[node] = outside;
        order.push(node);
    }

    let mut weight = vec![1.0; nodes];
    for &node in order[1..].iter().rev() {
        weight[parent[node].unwrap_or(root)] += weight[node];
    }
    let (mut free, mut points) = (vec![0.0; nodes], vec![Point::default(); nodes]);
    for &node in &order[1..] {
        let above = parent[node].unwrap_or(root);
        let start = free[above];
        (free[above], free[node]) = (start + weight[node], start + 0.5);
        let (angle, radius) =
            (TAU * (start + weight[node] / 2.0) / weight[root], depth[node].sqrt());
        points[node] = Point { x: radius * angle.cos(), y: radius * angle.sin() };
    }
    points
}

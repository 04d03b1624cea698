//! A group of routers that reach each other without the VPN, and the server beyond it.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use serde_json::Value;

/// Numbered as in the lab. The server is 1, and the others follow in the map's order.
pub struct Cloud {
    pub name: String,
    pub links: Vec<(usize, usize)>,
    /// The model of router 2 and of each after it, numbered in the order in which they first occur.
    pub models: Vec<usize>,
}

impl Cloud {
    pub fn read(path: &Path) -> Result<Self> {
        let name = path.file_stem().unwrap_or_default().to_string_lossy();
        let read = || Self::parse(&name, &std::fs::read_to_string(path)?);
        read().with_context(|| format!("cannot use the map {}", path.display()))
    }

    /// The node whose model is `server` is the server. With none, one is linked to the router that has
    /// the most links.
    fn parse(name: &str, text: &str) -> Result<Self> {
        let map: Value = serde_json::from_str(text)?;
        let list = |key: &str| map[key].as_array().with_context(|| format!("it has no `{key}`"));
        let text = |value: &Value| value.as_str().map_or(value.to_string(), |it| it.trim().into());
        let mut nodes: Vec<(String, String)> = Vec::new();
        for node in list("nodes")? {
            let id = text(node.get("id").or(node.get("node_id")).context("a node has no `id`")?);
            if nodes.iter().all(|(other, _)| *other != id) {
                nodes.push((id, text(&node["model"])));
            }
        }
        let server = nodes.iter().position(|(_, model)| model == "server");
        let first = server.map_or_else(Default::default, |at| nodes.remove(at));
        nodes.insert(0, first);

        let mut links = Vec::new();
        for link in list("links")? {
            let [a, b] = ["source", "target"].map(|end| {
                let id = text(&link[end]);
                let at = nodes.iter().position(|(other, _)| *other == id);
                at.map(|at| at + 1)
                    .with_context(|| format!("a link's {end} is {id}, which is no node"))
            });
            let (a, b) = (a?, b?);
            if a != b && !links.contains(&(a.min(b), a.max(b))) {
                links.push((a.min(b), a.max(b)));
            }
        }
        Self::new(name, links, nodes[1..].iter().map(|(_, model)| model))
    }

    /// Thirteen routers of seven models. Each is linked to one or two earlier ones.
    pub fn generate() -> Self {
        let (mut random, mut links) = (StdRng::seed_from_u64(1), Vec::new());
        for router in 3..=14 {
            links.extend([(); 2].map(|()| (random.random_range(2..router), router)));
            links.truncate(links.len() - usize::from(random.random_bool(0.5)));
            links.dedup();
        }
        Self::new("generated", links, [0, 1, 2, 0, 3, 4, 1, 5, 1, 0, 6, 1, 3])
            .expect("it is connected")
    }

    fn new<M: PartialEq>(
        name: &str,
        mut links: Vec<(usize, usize)>,
        routers: impl IntoIterator<Item = M>,
    ) -> Result<Self> {
        let (mut known, mut models) = (Vec::new(), Vec::new());
        for model in routers {
            models.push(known.iter().position(|it| *it == model).unwrap_or(known.len()));
            known.extend((!known.contains(&model)).then_some(model));
        }
        ensure!((1..250).contains(&models.len()), "it must have from 1 to 249 routers");
        let degree = |node| links.iter().filter(|&&(a, b)| node == a || node == b).count();
        if degree(1) == 0 {
            let hub = (2..models.len() + 2).rev().max_by_key(|&node| degree(node));
            links.extend(hub.map(|hub| (1, hub)));
        }
        let mut reached = vec![1];
        while let Some(&(a, b)) =
            links.iter().find(|(a, b)| reached.contains(a) != reached.contains(b))
        {
            reached.push(if reached.contains(&a) { b } else { a });
        }
        let lost = models.len() + 1 - reached.len();
        ensure!(lost == 0, "{lost} of its routers have no path to the server");
        Ok(Self { name: name.to_owned(), links, models })
    }

    pub fn model_count(&self) -> usize {
        self.models.iter().max().map_or(0, |last| last + 1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_untidy_map_gets_a_server_at_its_hub() {
        let nodes =
            r#"[{"id": 1, "model": "a "}, {"id": "2"}, {"id": 1}, {"id": 3, "model": "a"}]"#;
        let links = r#"{"source": "1", "target": 2}, {"source": 2, "target": 1}"#;
        let parse = |more: &str| {
            Cloud::parse("", &format!(r#"{{"nodes": {nodes}, "links": [{links}{more}]}}"#))
        };
        let cloud = parse(r#", {"source": 3, "target": 2}"#).unwrap();
        assert_eq!((cloud.links, cloud.models), (vec![(2, 3), (3, 4), (1, 3)], vec![0, 1, 0]));
        let error = |more| parse(more).err().unwrap().to_string();
        assert_eq!(error(""), "1 of its routers have no path to the server");
        assert!(error(r#", {"source": 9, "target": 2}"#).contains("9, which is no node"));
    }
}

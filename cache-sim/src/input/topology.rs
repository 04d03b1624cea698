//! Community maps: JSON with `links`, and perhaps `nodes`, as meshnet-lab, meshviewer and NetJSON
//! write them.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde_json::Value;
use serde_json::value::RawValue;

use super::{Names, text};
use crate::NodeId;

/// The values of a link's `type`. Communities make up more, so any other is taken for a wire too.
const RADIOS: &[&str] = &["wifi", "wireless", ""];
const WIRES: &[&str] = &["vpn", "tunnel", "other", "wired", "cable", "ethernet", "fiber"];

pub(crate) struct Topology {
    pub names: Names,
    pub links: Vec<MapLink>,
    /// The types of links that are neither known radios nor known wires.
    pub unknown_types: BTreeSet<String>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct MapLink {
    pub ends: [NodeId; 2],
    /// The share of the frames from each end that arrive.
    pub quality: [f64; 2],
    /// A cable or a tunnel, which no other link shares.
    pub wired: bool,
}

impl Topology {
    pub(crate) fn parse(text: &str) -> Result<Self> {
        let top: BTreeMap<String, &RawValue> = serde_json::from_str(text)
            .map_err(|error| anyhow!("line {}: not a JSON object: {error}", error.line()))?;
        ensure!(top.contains_key("links"), "line 1: there is no `links` list");

        let mut names = Names::default();
        for_each(text, &top, "nodes", |node| {
            let id =
                if node.is_object() { node.get("id").or(node.get("node_id")) } else { Some(node) };
            names.number(&name(id, "id")?);
            Ok(())
        })?;
        let (mut links, mut unknown_types) = (BTreeMap::new(), BTreeSet::new());
        for_each(text, &top, "links", |link| {
            if !has_type(link, RADIOS) && !has_type(link, WIRES) {
                unknown_types.insert(link_type(link).to_owned());
            }
            let (link, measured) = MapLink::parse(link, &mut names)?;
            // Of several links between two routers, routing would use the best. A radio link that
            // nobody measured is not known to be that.
            let rank = (measured || link.wired, link.quality[0] * link.quality[1]);
            let best = links.entry(link.ends).or_insert((link, rank));
            if rank > best.1 {
                *best = (link, rank);
            }
            Ok(())
        })?;
        let links: Vec<_> = links
            .into_values()
            .map(|(link, _)| link)
            .filter(|it| it.ends[0] != it.ends[1])
            .collect();
        ensure!(!links.is_empty(), "line 1: no link joins two nodes");
        Ok(Self { names, links, unknown_types })
    }

    /// The nodes outside the map's largest connected part.
    pub(crate) fn outliers(&self) -> Vec<&str> {
        // Each node takes the lowest number that it is connected to.
        let mut parts: Vec<NodeId> = (0..self.names.list.len()).collect();
        while let Some(ends) =
            self.links.iter().map(|link| link.ends.map(|end| parts[end])).find(|[a, b]| a != b)
        {
            let (low, high) = (ends[0].min(ends[1]), ends[0].max(ends[1]));
            parts.iter_mut().filter(|part| **part == high).for_each(|part| *part = low);
        }
        let mut sizes = vec![0; parts.len()];
        parts.iter().for_each(|&part| sizes[part] += 1);
        let largest = (0..sizes.len()).rev().max_by_key(|&part| sizes[part]);
        let named = self.names.list.iter().zip(parts);
        named.filter(|(_, part)| Some(*part) != largest).map(|(name, _)| name.as_str()).collect()
    }
}

impl MapLink {
    /// The link, and whether the map gives its quality.
    fn parse(link: &Value, names: &mut Names) -> Result<(Self, bool)> {
        let mut end = |field| name(link.get(field), field).map(|name| names.number(&name));
        let mut ends = [end("source")?, end("target")?];
        let (forth, back) = (quality(link, "source_tq")?, quality(link, "target_tq")?);
        let mut quality = [forth.or(back).unwrap_or(1.0), back.or(forth).unwrap_or(1.0)];
        if ends[0] > ends[1] {
            ends.reverse();
            quality.reverse();
        }
        Ok((Self { ends, quality, wired: !has_type(link, RADIOS) }, forth.or(back).is_some()))
    }
}

fn link_type(link: &Value) -> &str {
    link["type"].as_str().unwrap_or_default().trim()
}

fn has_type(link: &Value, types: &[&str]) -> bool {
    types.iter().any(|it| link_type(link).eq_ignore_ascii_case(it))
}

/// Visits the entries of one of the file's lists, and gives an error its entry's line.
fn for_each(
    text: &str,
    top: &BTreeMap<String, &RawValue>,
    list: &str,
    mut visit: impl FnMut(&Value) -> Result<()>,
) -> Result<()> {
    let line =
        |part: &RawValue| text::line_at(text, part.get().as_ptr().addr() - text.as_ptr().addr());
    let Some(raw) = top.get(list) else { return Ok(()) };
    let entries: Option<Vec<&RawValue>> = serde_json::from_str(raw.get())
        .map_err(|_| anyhow!("line {}: `{list}` is not a list", line(raw)))?;
    for (index, entry) in entries.into_iter().flatten().enumerate() {
        let value = serde_json::from_str(entry.get()).map_err(anyhow::Error::from);
        value
            .and_then(|value| visit(&value))
            .with_context(|| format!("line {}: entry {} of `{list}`", line(entry), index + 1))?;
    }
    Ok(())
}

/// 7, 7.0 and "7" are one node.
fn name(value: Option<&Value>, field: &str) -> Result<String> {
    match value {
        Some(Value::String(name)) if !name.trim().is_empty() => Ok(name.trim().to_owned()),
        Some(Value::Number(number)) => Ok(number.to_string().trim_end_matches(".0").to_owned()),
        Some(other) => bail!("`{field}` is {other}, and must be a name or a number"),
        None => bail!("it has no `{field}`"),
    }
}

/// Maps write 0 for a direction that nobody measured.
fn quality(link: &Value, field: &str) -> Result<Option<f64>> {
    let number = match &link[field] {
        Value::Null => return Ok(None),
        Value::String(text) if text.trim().is_empty() => return Ok(None),
        Value::String(text) => text.trim().parse().ok(),
        other => other.as_f64(),
    };
    match number {
        Some(quality @ 0.0..=1.0) => Ok((quality > 0.0).then_some(quality)),
        _ => bail!("`{field}` is {}, and must be from 0 to 1", link[field]),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn untidy_maps_are_read() {
        let text = r#"{"version": 2, "nodes": [{"id": 1}, {"id": "1", "x": 3}, {"id": "b"}], "links": [
            {"source": "b", "target": 1, "source_tq": 0.5, "target_tq": "0.25"},
            {"source": 1, "target": "b", "source_tq": 0.1},
            {"source": 1, "target": "b"},
            {"source": "1", "target": 1.0},
            {"source": "b", "target": "unlisted", "target_tq": 0, "type": "vpn"}]}"#;
        let topology = Topology::parse(text).unwrap();
        assert_eq!(topology.names.list, ["1", "b", "unlisted"]);
        let radio = MapLink { ends: [0, 1], quality: [0.25, 0.5], wired: false };
        let tunnel = MapLink { ends: [1, 2], quality: [1.0, 1.0], wired: true };
        assert_eq!(topology.links, [radio, tunnel]);
    }

    #[test]
    fn a_misspelt_id_shows_as_an_island() {
        let links = [("Hub", "x"), ("hub", "a"), ("b", "a")];
        let links = links.map(|(a, b)| format!(r#"{{"source": "{a}", "target": "{b}"}}"#));
        let topology = Topology::parse(&format!(r#"{{"links": [{}]}}"#, links.join(","))).unwrap();
        assert_eq!(topology.outliers(), ["Hub", "x"]);
    }

    #[test]
    fn mistakes_get_their_line() {
        let error = |text| format!("{:#}", Topology::parse(text).err().unwrap());
        let lacking = error("{\"links\": [\n{\"source\": 1, \"target\": 2},\n{\"source\": 1}]}");
        assert_eq!(lacking, "line 3: entry 2 of `links`: it has no `target`");
        assert!(error("{\"links\": [\n\n{,").starts_with("line 3"));
        assert!(
            error(r#"{"links": [{"source":1,"target":2,"source_tq":255}]}"#).contains("0 to 1")
        );
    }
}

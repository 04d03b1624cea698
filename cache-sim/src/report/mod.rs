//! A comparison for people to read: as a table, and as one HTML page that needs no other file.

pub(crate) mod chart;
mod map;
pub mod table;

use anyhow::Result;
use cache_core::quantity::{Size, Span};
use cache_core::schemes::SchemeName;

use crate::compare::{Comparison, Row};
use crate::terrain::Terrain;
use crate::{Inputs, Metric, Scenario};
use chart::{Bar, Series};

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('\'', "&#39;")
}

/// The comparison as one HTML page.
pub fn page(comparison: &Comparison) -> Result<String> {
    let Comparison { scenario, seeds, .. } = comparison;
    let terrain = Terrain::new(scenario, &Inputs::read(scenario)?, seeds.start, 1.0)?;
    let charts = Metric::MAIN.map(|metric| chart_of(comparison, metric, metric.title())).concat();
    let rows = comparison.cells().into_iter().enumerate().map(|(index, line)| {
        let tag = if index == 0 { "th" } else { "td" };
        let cells = line.iter().map(|cell| format!("<{tag}>{}</{tag}>", escape(cell)));
        format!("<tr>{}</tr>\n", cells.collect::<String>())
    });
    let layout = if terrain.positions.is_empty() {
        "Each ring is one hop farther from the server. Radio links are blue, wires and tunnels yellow."
    } else {
        "Nodes stand where the first seed starts them, with a line between those in range."
    };
    Ok(format!(
        "<!doctype html>\n<html lang='en'><meta charset='utf-8'>\
         <meta name='viewport' content='width=device-width, initial-scale=1'>\
         <title>cache-sim: {name}</title><style>{style}</style>\n\
         <h1>{name}</h1><p>{summary}</p>\
         <p>Means over {runs} seeds, with 95% intervals. Lower is better, except for success.</p>\
         <div class='charts'>{charts}</div>\
         <h2>Figures</h2><div class='table'><table>{rows}</table></div>\
         <h2>The mesh</h2><p>Servers are red. {layout}</p><div class='map'>{map}</div></html>\n",
        name = escape(&scenario.name),
        style = include_str!("page.css"),
        summary = escape(&summary(scenario, &terrain)),
        runs = seeds.end - seeds.start,
        rows = rows.collect::<String>(),
        map = map::draw(&terrain),
    ))
}

/// Bars by scheme, or with a sweep a line for each.
fn chart_of(comparison: &Comparison, metric: Metric, title: &str) -> String {
    let rows = &comparison.rows;
    let Some(sweep) = &comparison.sweep else { return bar_chart(rows, metric, title) };
    let schemes = rows.len() / sweep.values.len();
    let series = (0..schemes).map(|first| Series {
        label: rows[first].scheme.to_string(),
        values: rows[first..].iter().step_by(schemes).map(|row| row.shown(metric)).collect(),
    });
    chart::lines(title, &sweep.key, &sweep.values, &series.collect::<Vec<_>>())
}

pub(crate) fn bar_chart(rows: &[Row], metric: Metric, title: &str) -> String {
    let bars = rows.iter().map(|row| Bar {
        label: row.scheme.to_string(),
        value: row.shown(metric),
        stands_out: row.scheme == SchemeName::Auto,
    });
    chart::bars(title, &bars.collect::<Vec<_>>())
}

fn summary(scenario: &Scenario, terrain: &Terrain) -> String {
    let Scenario { channels, routing, delivery, items, zipf, interval, .. } = scenario;
    let requests = match &scenario.trace {
        Some(file) => format!("from {}", file.file_name().unwrap_or_default().display()),
        None if scenario.is_rollout() => {
            format!("for one of {} images, {}", scenario.images.len(), scenario.order)
        }
        None => format!("every {} for {items} items, Zipf {zipf}", Span(*interval)),
    };
    let cache = match (scenario.cache_items, scenario.cache_size) {
        (0, 0) => "any size".to_owned(),
        (0, bytes) => Size(bytes).to_string(),
        (items, _) => format!("{items} items"),
    };
    format!(
        "{} routers, {} Mbit/s {channels}, {routing} routing, {delivery} delivery. \
         Requests {requests}. Caches of {cache}.",
        terrain.len(),
        scenario.bandwidth / 1e6,
    )
}

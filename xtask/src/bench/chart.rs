//! Grouped bar charts, as SVG.

use std::path::Path;

use anyhow::Result;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

/// From Okabe and Ito's palette, which colour-blind readers can tell apart.
const COLOURS: [RGBColor; 4] =
    [RGBColor(0, 114, 178), RGBColor(230, 159, 0), RGBColor(0, 158, 115), RGBColor(204, 121, 167)];

const FONT: &str = "sans-serif";

/// Each of `series` has a value for each of `groups`.
pub fn bars(
    path: &Path,
    title: &str,
    unit: &str,
    groups: &[&str],
    series: &[(&str, Vec<f64>)],
) -> Result<()> {
    let area = SVGBackend::new(path, (760, 340)).into_drawing_area();
    area.fill(&WHITE)?;
    let top = series.iter().flat_map(|(_, values)| values).copied().fold(0.0, f64::max) * 1.3;
    let mut chart = ChartBuilder::on(&area)
        .caption(title, (FONT, 20))
        .margin(12)
        .x_label_area_size(28)
        .y_label_area_size(66)
        .build_cartesian_2d(-0.5..groups.len() as f64 - 0.5, 0.0..top)?;
    chart
        .configure_mesh()
        .disable_x_mesh()
        .max_light_lines(0)
        .label_style((FONT, 15))
        .x_labels(groups.len())
        .x_label_formatter(&|&x| groups.get(x.round() as usize).copied().unwrap_or("").to_owned())
        .y_labels(6)
        .y_desc(unit)
        .draw()?;

    let width = 0.84 / series.len() as f64;
    let above = TextStyle::from((FONT, 12)).pos(Pos::new(HPos::Center, VPos::Bottom));
    for (place, ((name, values), colour)) in series.iter().zip(COLOURS).enumerate() {
        let lefts = (0..).map(|group| f64::from(group) - 0.42 + place as f64 * width);
        let bars = || lefts.clone().zip(values.iter().copied());
        chart
            .draw_series(
                bars().map(|(x, y)| Rectangle::new([(x, 0.0), (x + width, y)], colour.filled())),
            )?
            .label(*name)
            .legend(move |(x, y)| Rectangle::new([(x, y - 5), (x + 12, y + 5)], colour.filled()));
        chart.draw_series(bars().map(|(x, y)| {
            let text = if y < 10.0 { format!("{y:.2}") } else { format!("{y:.0}") };
            Text::new(text, (x + width / 2.0, y + top / 100.0), above.clone())
        }))?;
    }
    let mut legend = chart.configure_series_labels();
    legend.position(SeriesLabelPosition::UpperLeft).label_font((FONT, 15));
    legend.background_style(WHITE).draw()?;
    Ok(area.present()?)
}

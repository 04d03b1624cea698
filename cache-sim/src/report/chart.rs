//! Charts as SVG that needs no script, font or style sheet.

use super::escape;
use crate::statistics::Estimate;

const WIDTH: f64 = 420.0;
const INK: &str = "#222";
const GRID: &str = "#ddd";
const MUTED: &str = "#9aa7b4";

/// The first is also that of a bar which stands out.
const COLOURS: [&str; 13] = [
    "#d1495b", "#00798c", "#edae49", "#30638e", "#66a182", "#8d6a9f", "#c97b2a", "#2e4057",
    "#e07ab1", "#7a9a01", "#8d96a3", "#5bc0eb", "#6b4226",
];

pub(crate) struct Bar {
    pub label: String,
    pub value: Estimate,
    pub stands_out: bool,
}

pub(crate) struct Series {
    pub label: String,
    pub values: Vec<Estimate>,
}

pub(crate) fn svg(title: &str, (width, height): (f64, f64), body: &str) -> String {
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 {width} {height}' role='img' \
         font-family='sans-serif' font-size='12' fill='{INK}'><title>{}</title>\
         <rect width='100%' height='100%' fill='#fff'/>\n{body}</svg>\n",
        escape(title)
    )
}

fn text(x: f64, y: f64, anchor: &str, words: &str) -> String {
    format!("<text x='{x:.1}' y='{y:.1}' text-anchor='{anchor}'>{}</text>\n", escape(words))
}

fn heading(title: &str) -> String {
    format!("<g font-weight='bold' font-size='13'>{}</g>", text(8.0, 18.0, "start", title))
}

pub(crate) fn line(from: (f64, f64), to: (f64, f64), colour: &str) -> String {
    format!("<path d='M{:.1} {:.1}L{:.1} {:.1}' stroke='{colour}'/>\n", from.0, from.1, to.0, to.1)
}

pub(crate) fn bars_height(bars: usize) -> f64 {
    36.0 + 20.0 * bars as f64
}

/// Horizontal bars from zero, each with its interval. One that dwarfs the median is cut short.
pub(crate) fn bars(title: &str, bars: &[Bar]) -> String {
    const LEFT: f64 = 104.0;
    const LONGEST: f64 = WIDTH - LEFT - 110.0;
    let mut ends: Vec<_> = bars.iter().map(|bar| bar.value.mean + bar.value.margin).collect();
    ends.sort_by(f64::total_cmp);
    let most = ends[ends.len() - 1].min(4.0 * ends[ends.len() / 2]).max(f64::MIN_POSITIVE);
    let x = |value: f64| LEFT + LONGEST * (value / most).clamp(0.0, 1.0);

    let mut body = heading(title);
    for (index, Bar { label, value, stands_out }) in bars.iter().enumerate() {
        let (y, colour) =
            (40.0 + 20.0 * index as f64, if *stands_out { COLOURS[0] } else { MUTED });
        let (low, high) = (x(value.mean - value.margin), x(value.mean + value.margin));
        let (top, length) = (y - 7.0, x(value.mean) - LEFT);
        body += &format!(
            "<rect x='{LEFT}' y='{top}' width='{length:.1}' height='14' fill='{colour}'/>"
        );
        body += &line((low, y), (high, y), INK);
        if value.mean > most {
            body +=
                &format!("<path d='M{} {top}l-6 14' stroke='#fff' stroke-width='4'/>", high - 12.0);
        }
        body += &text(LEFT - 6.0, y + 4.0, "end", label);
        body += &text(high + 5.0, y + 4.0, "start", &value.to_string());
    }
    svg(title, (WIDTH, bars_height(bars.len())), &body)
}

/// A line for each series over evenly spaced `steps` of the parameter `key`.
pub(crate) fn lines(title: &str, key: &str, steps: &[String], series: &[Series]) -> String {
    const HEIGHT: f64 = 290.0;
    let (left, right, top, bottom) = (56.0, WIDTH - 112.0, 34.0, HEIGHT - 42.0);
    let most = series.iter().flat_map(|it| &it.values).map(|it| it.mean).fold(1e-9, f64::max);
    let power = 10_f64.powf((most / 5.0).log10().floor());
    let tick =
        [1.0, 2.0, 5.0].into_iter().find(|it| it * power * 5.0 >= most).unwrap_or(10.0) * power;
    let ticks = (most / tick).ceil();
    let y = |value: f64| bottom - (bottom - top) * (value / (ticks * tick)).clamp(0.0, 1.0);
    let x = |step: usize| left + (right - left) * (step as f64 + 0.5) / steps.len() as f64;

    let mut body = heading(title) + &text((left + right) / 2.0, HEIGHT - 8.0, "middle", key);
    for value in (0..=ticks as u8).map(|index| f64::from(index) * tick) {
        body += &line((left, y(value)), (right, y(value)), GRID);
        body += &text(left - 5.0, y(value) + 4.0, "end", &(value as f32).to_string());
    }
    for (index, step) in steps.iter().enumerate() {
        body += &text(x(index), bottom + 16.0, "middle", step);
    }
    for (index, (Series { label, values }, colour)) in series.iter().zip(COLOURS).enumerate() {
        let legend = top + 16.0 * index as f64;
        let mut marks = line((right + 6.0, legend), (right + 20.0, legend), colour);
        for (step, Estimate { mean, margin }) in values.iter().enumerate() {
            let (at, before) = ((x(step), y(*mean)), step.saturating_sub(1));
            marks += &line((x(before), y(values[before].mean)), at, colour);
            marks += &line((at.0, y(mean - margin)), (at.0, y(mean + margin)), colour);
            marks += &format!("<circle cx='{:.1}' cy='{:.1}' r='3' fill='{colour}'/>", at.0, at.1);
        }
        body += &format!("<g stroke-width='1.6'>{marks}</g>");
        body += &text(right + 24.0, legend + 4.0, "start", label);
    }
    svg(title, (WIDTH, HEIGHT), &body)
}

/// Charts of one size as one picture, `columns` to a row.
pub(crate) fn grid(title: &str, charts: &[String], columns: usize, height: f64) -> String {
    let place = |(index, chart): (usize, &String)| {
        let (x, y) = ((index % columns) as f64 * WIDTH, (index / columns) as f64 * height);
        chart.replacen(
            "<svg ",
            &format!("<svg x='{x}' y='{y}' width='{WIDTH}' height='{height}' "),
            1,
        )
    };
    let size = (columns as f64 * WIDTH, charts.len().div_ceil(columns) as f64 * height);
    svg(title, size, &charts.iter().enumerate().map(place).collect::<String>())
}

//! The figures in `docs/internals/simulator.md`: the papers' claims, and `auto` against their
//! schemes.

mod claims;
mod contest;
mod runs;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::Scenario;
use crate::report::{chart, table};
use contest::Contest;
use runs::Runs;

const MULTI_HOP: [&str; 5] = ["coop-2005", "coop-thesis", "zone", "zhao-cao", "clir"];

/// Rewrites the generated parts of the page in `docs`, and returns them. `real` is a topology and
/// a trace.
pub fn run(docs: &Path, real: Option<(PathBuf, PathBuf)>) -> Result<String> {
    let file = docs.join("simulator.md");
    let mut page = crate::input::text::read(&file)?;
    let mut runs = Runs::default();
    for name in MULTI_HOP.into_iter().chain(["zhao-cao-testbed"]) {
        runs.add(Scenario::load(name)?);
    }

    let mut parts = Vec::new();
    if let Some((topology, trace)) = real {
        let mut scenario = Scenario::of_topology(topology);
        scenario.replay(trace);
        let name = scenario.name.clone();
        runs.add(scenario);
        parts.push(("real", contest::table(&[Contest::hold(&mut runs, &name)?])));
    }
    let contests = MULTI_HOP.iter().map(|name| Contest::hold(&mut runs, name));
    let contests = contests.collect::<Result<Vec<_>>>()?;
    parts.push(("contests", contest::table(&contests)));
    parts.push(("claims", claims::check(&mut runs)?));

    let mut printed = String::new();
    for (name, cells) in parts {
        let markdown = table::markdown(&cells);
        page = splice(&page, name, &markdown).with_context(|| file.display().to_string())?;
        printed += &(markdown + "\n");
    }
    let charts: Vec<_> = contests.iter().map(Contest::chart).collect();
    let title = "Mean delay of auto and of the papers' best schemes";
    let picture = chart::grid(title, &charts, 2, chart::bars_height(contest::CHARTED));
    for (file, text) in [(docs.join("simulator-delay.svg"), picture), (file, page)] {
        fs::write(&file, text).with_context(|| format!("cannot write {}", file.display()))?;
    }
    Ok(printed)
}

/// Puts `text` between the comments `<!-- name -->` and `<!-- end -->`.
fn splice(page: &str, name: &str, text: &str) -> Result<String> {
    let (start, end) = (format!("<!-- {name} -->\n"), "<!-- end -->");
    let around =
        page.split_once(&start).and_then(|(before, rest)| Some((before, rest.split_once(end)?.1)));
    let (before, after) = around.with_context(|| format!("there is no place marked `{name}`"))?;
    Ok([before, &start, text, end, after].concat())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_named_part_is_replaced() {
        let page = |old| format!("<!-- a -->\n1\n<!-- end -->\n<!-- b -->\n{old}\n<!-- end -->\n");
        assert_eq!(splice(&page("2"), "b", "3\n").unwrap(), page("3"));
        assert!(splice(&page("2"), "c", "").is_err());
    }
}

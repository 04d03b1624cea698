//! Scenario files: TOML whose keys are the parameters. The built-in scenarios are such files.

use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use toml::de::{DeTable, DeValue};

use super::Scenario;
use crate::input::text;

macro_rules! built_in {
    ($($name:literal),*) => {
        &[$(($name, include_str!(concat!("../../scenarios/", $name, ".toml"))),)*]
    };
}

const BUILT_IN: &[(&str, &str)] = built_in!(
    "coop-2005",
    "coop-thesis",
    "zone",
    "zhao-cao-testbed",
    "zhao-cao",
    "clir",
    "firmware"
);

struct Assignment {
    key: String,
    value: String,
    line: usize,
}

impl Scenario {
    /// A built-in scenario, or else the file of that name.
    pub fn load(name: &str) -> Result<Self> {
        let file = Path::new(name);
        if BUILT_IN.iter().any(|(known, _)| *known == name) || !file.exists() {
            return Self::built_in(name);
        }
        let folder = file.parent().unwrap_or(file);
        let mut scenario = Self::parse(&text::read(file)?, folder).context(name.to_owned())?;
        scenario.name = file.file_stem().unwrap_or_default().to_string_lossy().into_owned();
        Ok(scenario)
    }

    fn built_in(name: &str) -> Result<Self> {
        let Some((_, text)) = BUILT_IN.iter().find(|(known, _)| *known == name) else {
            let names: Vec<_> = BUILT_IN.iter().map(|(name, _)| *name).collect();
            bail!("there is no scenario `{name}`; name a file, or one of {}", names.join(", "));
        };
        Ok(Self { name: name.to_owned(), ..Self::parse(text, Path::new(""))? })
    }

    /// The files that it names are looked for in `folder`.
    fn parse(text: &str, folder: &Path) -> Result<Self> {
        let table = DeTable::parse(text).map_err(|error| {
            let line = text::line_at(text, error.span().unwrap_or_default().start);
            anyhow!("line {line}: {}", error.message())
        })?;
        let mut assignments = Vec::new();
        flatten(text, "", table.get_ref(), &mut assignments);
        ensure!(!assignments.is_empty(), "line 1: it sets nothing");
        let mut take = |key| {
            let position = assignments.iter().position(|it| it.key == key)?;
            Some(assignments.remove(position))
        };

        // These choose the defaults for all the others.
        let mut scenario = match (take("base"), take("topology")) {
            (Some(base), topology) => Self {
                topology: topology.map(|it| folder.join(it.value)),
                ..Self::built_in(&base.value).with_context(|| format!("line {}", base.line))?
            },
            (None, Some(topology)) => Self::of_topology(folder.join(topology.value)),
            (None, None) => Self::default(),
        };
        if let Some(trace) = take("trace") {
            scenario.replay(folder.join(trace.value));
        }
        scenario.movement = take("movement").map(|it| folder.join(it.value));
        for Assignment { key, value, line } in assignments {
            scenario.set(&key, &value).with_context(|| format!("line {line}"))?;
        }
        Ok(scenario)
    }
}

fn flatten(text: &str, prefix: &str, table: &DeTable, out: &mut Vec<Assignment>) {
    for (name, value) in table {
        let key = format!("{prefix}{}", name.get_ref());
        match value.get_ref() {
            DeValue::Table(inner) => flatten(text, &format!("{key}."), inner, out),
            other => {
                let line = text::line_at(text, value.span().start);
                out.push(Assignment { key, value: spell(other), line });
            }
        }
    }
}

/// The value as `--set` would take it.
fn spell(value: &DeValue) -> String {
    match value {
        DeValue::String(text) => text.trim().to_owned(),
        DeValue::Integer(number) => number.to_string(),
        DeValue::Float(number) => number.to_string(),
        DeValue::Boolean(flag) => flag.to_string(),
        DeValue::Datetime(time) => time.to_string(),
        DeValue::Array(values) => {
            values.iter().map(|value| spell(value.get_ref())).collect::<Vec<_>>().join(",")
        }
        DeValue::Table(_) => "{...}".to_owned(),
    }
}

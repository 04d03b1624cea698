//! A daemon's `/status.json`.

use serde_json::Value;

#[derive(Clone, Debug)]
pub struct Status(pub Value);

impl Status {
    /// One of the daemon's counters.
    #[track_caller]
    pub fn counter(&self, label: &str) -> u64 {
        self.number("counters", label)
    }

    /// How often the eBPF programs chose an outcome.
    #[track_caller]
    pub fn kernel(&self, label: &str) -> u64 {
        self.number("kernel", label)
    }

    /// How many messages it has dropped for a cause.
    #[track_caller]
    pub fn drops(&self, cause: &str) -> u64 {
        self.number("drops", cause)
    }

    /// Whether one of the problems that it lists has all these `words`.
    pub fn has_problem(&self, words: &[&str]) -> bool {
        let mut problems = self.list("problems").iter().filter_map(Value::as_str);
        problems.any(|problem| words.iter().all(|word| problem.contains(word)))
    }

    pub fn items(&self) -> u64 {
        self.number("store", "items")
    }

    /// The pieces of large files that it holds.
    #[track_caller]
    pub fn pieces(&self) -> u64 {
        self.number("store", "pieces")
    }

    /// The entries of a list: `interfaces`, `addresses`, `neighbours` or `servers`.
    #[track_caller]
    pub fn list(&self, name: &str) -> &[Value] {
        self.0[name].as_array().unwrap_or_else(|| panic!("no list {name} in {}", self.0))
    }

    /// What is attached to an interface, if the daemon uses it.
    pub fn hook(&self, interface: &str) -> Option<&str> {
        self.list("interfaces").iter().find(|entry| entry["name"] == interface)?["hook"].as_str()
    }

    #[track_caller]
    pub fn number(&self, group: &str, label: &str) -> u64 {
        self.0[group][label].as_u64().unwrap_or_else(|| panic!("no {group}.{label} in {}", self.0))
    }
}

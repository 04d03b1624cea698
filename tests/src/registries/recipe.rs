//! A registry's section of `docs/using/registries.md`, so that its lines run as they are written.

use crate::PROXY;

const PAGE: &str = include_str!("../../../docs/using/registries.md");

#[derive(Clone, Copy)]
pub struct Recipe(&'static str);

impl Recipe {
    pub(super) fn titled(title: &str) -> Self {
        let section = PAGE.split("\n## ").find(|section| section.lines().next() == Some(title));
        Self(section.unwrap_or_else(|| panic!("docs/using/registries.md has no section {title}")))
    }

    /// Its code blocks in `language`.
    pub fn blocks(self, language: &str) -> impl Iterator<Item = &'static str> {
        self.0.split("```").skip(1).step_by(2).filter_map(move |it| it.strip_prefix(language))
    }

    /// The first command that has `words`, after the `export` lines of its block.
    #[track_caller]
    pub fn line(self, words: &str) -> String {
        let found = self.blocks("sh").find_map(|block| {
            let line = block.lines().find(|line| line.contains(words))?;
            let exports = block.lines().filter(|line| line.starts_with("export "));
            Some(exports.chain([line]).collect::<Vec<_>>().join("\n"))
        });
        found.unwrap_or_else(|| panic!("the recipe has no line with {words}"))
    }

    pub(super) fn gateway_flags(self) -> String {
        self.line("cache-user --gateway").replacen("cache-user", "", 1)
    }

    /// Each mirror's prefix and target.
    pub fn mirrors(self) -> Vec<(String, String)> {
        let flags = self.gateway_flags();
        let pairs = flags.split_whitespace().filter_map(|word| word.split_once('='));
        pairs.map(|(prefix, target)| (prefix.into(), target.into())).collect()
    }

    /// `text` as it would be with no cache.
    pub(super) fn direct(self, text: &str) -> String {
        let (prefix, target) = self.mirrors().swap_remove(0);
        let host = target.split('/').nth(2).unwrap();
        text.replace(&format!("http://{PROXY}{prefix}"), &target).replace(
            &format!("--src-tls-verify=false docker://{PROXY}"),
            &format!("docker://{host}"),
        )
    }
}

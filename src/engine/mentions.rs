//! The quick test that lets most traffic pass without being parsed.

use std::sync::Arc;

use aho_corasick::AhoCorasick;

use crate::config::{Mode, Rules};

/// Finds the names that one version of the rules cares about.
pub struct Mentions {
    pub rules: Arc<Rules>,
    /// `None` if it could not be built, and then every text is looked at.
    names: Option<AhoCorasick>,
}

impl Mentions {
    pub fn of(rules: Arc<Rules>) -> Self {
        let tables =
            rules.preaggregate.iter().filter(|rule| rule.mode != Mode::Off).map(|rule| &rule.table.table);
        Self { names: AhoCorasick::new(tables).ok(), rules }
    }

    pub fn are_in(&self, text: &[u8]) -> bool {
        self.names.as_ref().is_none_or(|names| names.is_match(text))
    }
}

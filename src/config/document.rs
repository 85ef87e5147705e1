//! A TOML file that remembers where everything stands, so that a mistake gets a file, a line and a key.
//!
//! Errors never quote the line itself: it may hold a password.

use std::fmt::{self, Display};
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use toml::Spanned;
use toml::de::{DeTable, DeValue, Deserializer};

/// A mistake in a file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    pub file: PathBuf,
    pub line: Option<usize>,
    /// Dotted, such as `clickhouse.url`.
    pub key: Option<String>,
    pub message: String,
}

impl Error {
    pub(super) fn in_file(file: &Path, message: impl Display) -> Self {
        Self { file: file.into(), line: None, key: None, message: message.to_string() }
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.file.display())?;
        if let Some(line) = self.line {
            write!(f, ":{line}")?;
        }
        if let Some(key) = &self.key {
            write!(f, ": `{key}`")?;
        }
        write!(f, ": {}", self.message)
    }
}

impl std::error::Error for Error {}

/// What a `validate` method finds wrong with a key. The loader adds the file and the line.
#[derive(Clone, Debug)]
pub struct Invalid {
    path: Vec<Step>,
    message: String,
}

#[derive(Clone, Debug)]
enum Step {
    Key(String),
    Item(usize),
}

impl Invalid {
    pub fn new(key: &str, message: impl Display) -> Self {
        Self { path: vec![Step::Key(key.into())], message: message.to_string() }
    }

    /// The same mistake, seen from the table that holds this one as `key`.
    pub fn under(mut self, key: &str) -> Self {
        self.path.insert(0, Step::Key(key.into()));
        self
    }

    /// The mistake is in this item of the key's array.
    pub fn item(mut self, index: usize) -> Self {
        self.path.push(Step::Item(index));
        self
    }

    /// The same mistake, seen from the table whose array `key` holds this one at `index`.
    pub fn under_item(mut self, key: &str, index: usize) -> Self {
        self.path.insert(0, Step::Item(index));
        self.under(key)
    }
}

type Node<'a> = Spanned<DeValue<'a>>;

/// Gives a string's replacement, or says what is wrong with it.
type Edit<'a> = &'a dyn Fn(&str) -> Result<String, String>;

pub struct Document<'a> {
    file: &'a Path,
    text: &'a str,
    root: Spanned<DeTable<'a>>,
}

impl<'a> Document<'a> {
    pub fn parse(file: &'a Path, text: &'a str) -> Result<Self, Error> {
        let root = DeTable::parse(text).map_err(|error| {
            let line = error.span().map(|span| line_of(text, span.start));
            let source = line.and_then(|line| text.lines().nth(line - 1)).unwrap_or_default();
            let hint = if source.contains(['“', '”', '‘', '’']) {
                "; the line has typographic quotes, where TOML needs straight ones"
            } else if source.contains('\u{a0}') {
                "; the line has a no-break space, where TOML needs a plain one"
            } else if source.trim_start().starts_with("```") {
                "; remove the Markdown fence"
            } else {
                ""
            };
            Error { line, ..Error::in_file(file, format_args!("not valid TOML: {}{hint}", error.message())) }
        })?;
        Ok(Self { file, text, root })
    }

    pub fn has(&self, key: &str) -> bool {
        self.root.get_ref().contains_key(key)
    }

    /// Edits values after parsing, so that what is put in needs no escaping and moves no line.
    pub fn edit_strings(&mut self, edit: Edit) -> Result<(), Error> {
        let edited = self.root.get_mut().iter_mut().try_for_each(|(_, node)| edit_node(node, edit));
        edited.map_err(|(offset, message)| self.error_at(offset, message))
    }

    pub fn deserialize<T: DeserializeOwned>(&self) -> Result<T, Error> {
        T::deserialize(Deserializer::from(self.root.clone())).map_err(|error| {
            let message = reword(error.message().trim());
            match error.span() {
                Some(span) => self.error_at(span.start, message),
                None => Error::in_file(self.file, message),
            }
        })
    }

    /// At the key's line, or at its table's when the file leaves the key out.
    pub fn locate(&self, invalid: Invalid) -> Error {
        let mut found: Option<&Node> = None;
        for step in &invalid.path {
            let next = match (step, found) {
                (Step::Key(key), None) => self.root.get_ref().get(key.as_str()),
                (Step::Key(key), Some(node)) => node.get_ref().get(key.as_str()),
                (Step::Item(index), node) => node.and_then(|node| node.get_ref().get(*index)),
            };
            let Some(next) = next else { break };
            found = Some(next);
        }
        let keys = invalid.path.iter().filter_map(|step| match step {
            Step::Key(key) => Some(key.as_str()),
            Step::Item(_) => None,
        });
        Error {
            file: self.file.into(),
            line: found.map(|node| line_of(self.text, node.span().start)),
            key: Some(keys.collect::<Vec<_>>().join(".")),
            message: invalid.message,
        }
    }

    fn error_at(&self, offset: usize, mut message: String) -> Error {
        let key = key_in_table(self.root.get_ref(), offset);
        let secret = key.as_ref().is_some_and(|key| key.ends_with(".password") || key.ends_with(".token"));
        if secret && message.starts_with("invalid type") {
            // serde would quote the value.
            message = "expected a string; put the value in quotes".into();
        }
        Error { file: self.file.into(), line: Some(line_of(self.text, offset)), key, message }
    }
}

fn line_of(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
}

fn edit_node(node: &mut Node, edit: Edit) -> Result<(), (usize, String)> {
    let offset = node.span().start;
    match node.get_mut() {
        DeValue::String(text) => *text = edit(text).map_err(|message| (offset, message))?.into(),
        DeValue::Array(items) => items.iter_mut().try_for_each(|item| edit_node(item, edit))?,
        DeValue::Table(table) => table.iter_mut().try_for_each(|(_, node)| edit_node(node, edit))?,
        _ => {}
    }
    Ok(())
}

/// The innermost key whose name or value holds `offset`.
fn key_in_table(table: &DeTable, offset: usize) -> Option<String> {
    table.iter().find_map(|(key, node)| {
        let below = key_in_node(node, offset).or_else(|| key.span().contains(&offset).then(String::new))?;
        Some(if below.is_empty() { key.get_ref().to_string() } else { format!("{}.{below}", key.get_ref()) })
    })
}

fn key_in_node(node: &Node, offset: usize) -> Option<String> {
    let inner = match node.get_ref() {
        DeValue::Table(table) => key_in_table(table, offset),
        DeValue::Array(items) => items.iter().find_map(|item| key_in_node(item, offset)),
        _ => None,
    };
    inner.or_else(|| node.span().contains(&offset).then(String::new))
}

/// Turns serde's words into TOML's, and adds the nearest valid name.
fn reword(message: &str) -> String {
    if let Some(key) = message.strip_prefix("missing field ") {
        return format!("the key {key} is missing");
    }
    if message.contains("invalid type: map, expected a sequence") {
        return "expected an array; a rule starts with double brackets, as in [[preaggregate]]".into();
    }
    let noun = match message.split(" `").next() {
        Some("unknown field") => "key",
        Some("unknown variant") => "value",
        _ => return message.into(),
    };
    let mut names = message.split('`').skip(1).step_by(2);
    let given = names.next().unwrap_or_default();
    let valid: Vec<&str> = names.collect();
    match nearest(given, valid.iter().copied()) {
        Some(name) => format!("unknown {noun} `{given}`; did you mean `{name}`?"),
        None => format!("unknown {noun} `{given}`; valid here: `{}`", valid.join("`, `")),
    }
}

/// The name that `given` is most likely a slip for.
pub fn nearest<'a>(given: &str, names: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let given = given.to_lowercase();
    let likeness = |name: &str| {
        let name = name.to_lowercase();
        let part = given.len().min(name.len()) >= 3 && (name.contains(&given) || given.contains(&name));
        strsim::normalized_damerau_levenshtein(&given, &name) + if part { 0.3 } else { 0.0 }
    };
    let scored = names.into_iter().map(|name| (likeness(name), name));
    scored.filter(|(score, _)| *score >= 0.5).max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, name)| name)
}

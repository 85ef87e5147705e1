//! What a shape stores, as plain data that a query can be matched against.

use std::collections::BTreeMap;
use std::fmt::Write;

use serde::{Deserialize, Serialize};

use super::ShapeId;
use crate::sql::TableName;
use crate::time::Grid;

/// The rows of `SELECT <dimensions>, <measures> FROM <source> WHERE <filter> GROUP BY <dimensions>`, per window.
///
/// The job store keeps it, so a change to these fields needs a new [`VERSION`](Self::VERSION).
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Materialization {
    pub version: u32,
    pub source: MaterializedSource,
    /// The AND terms that every stored row has passed.
    pub filter: Vec<Canonical>,
    /// The expressions that are stored as `k0`, `k1` and so on.
    pub dimensions: Vec<Canonical>,
    /// The aggregates that are stored as `a0`, `a1` and so on.
    pub measures: Vec<Canonical>,
    pub grid: Grid,
    pub form: Form,
}

/// A bound expression as text that no upgrade of a parser or printer changes, with its parameters' values in it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Canonical(pub String);

/// The rows that a materialization starts from, and all that decides what its expressions mean.
#[derive(Clone, Debug, PartialEq, Hash, Serialize, Deserialize)]
pub struct MaterializedSource {
    pub table: TableName,
    pub time_column: String,
    pub server_zone: String,
    /// The name, the type and, for an ALIAS, the canonical expression of each column that is read.
    pub columns: Vec<[String; 3]>,
    /// The columns that a fill bounds beside the time column, each as a function of that column.
    pub derived: Vec<(String, Canonical)>,
    pub array_joins: Vec<ArrayJoin>,
    pub settings: BTreeMap<String, String>,
    /// What else decides the rows, a line each: the unit of an integer time, FINAL, SAMPLE, or a subquery by id.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub modifiers: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Hash, Serialize, Deserialize)]
pub struct ArrayJoin {
    pub left: bool,
    pub arrays: Vec<Canonical>,
}

/// How the measures are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Form {
    /// As partial states, which each read merges.
    States,
    /// As finished values. Each group lies within one window, so there is nothing to merge.
    Values,
}

impl Form {
    pub fn code(self) -> &'static str {
        match self {
            Self::States => "states",
            Self::Values => "values",
        }
    }
}

impl Materialization {
    pub const VERSION: u32 = 1;

    /// The version of those that are [stored by minute](Self::is_by_minute). No query is matched against it.
    const BY_MINUTE: u32 = 2;

    pub fn by_minute(self) -> Self {
        Self { version: Self::BY_MINUTE, ..self }
    }

    /// Whether `time_window_start` holds the minute of each row, so that a read can take single minutes of a window.
    /// If the time column is a dimension too, a tier sums up each minute.
    pub fn is_by_minute(&self) -> bool {
        self.version == Self::BY_MINUTE
    }

    pub fn id(&self) -> ShapeId {
        ShapeId::of(&self.definition())
    }

    /// The text that the id hashes. It is a stored format: a change to it discards users' stored results.
    pub fn definition(&self) -> String {
        let mut text = format!("preaggregate {}\n", self.version);
        let mut line = |label: &str, parts: &[&str]| {
            parts.iter().for_each(|part| _ = write!(text, "{}:{part} ", part.len()));
            _ = writeln!(text, "{label}");
        };
        let source = &self.source;
        line("table", &[&source.table.database, &source.table.table]);
        line("time", &[&source.time_column, &source.server_zone]);
        line("window", &[&self.grid.width().to_string(), self.grid.zone().name()]);
        line("form", &[self.form.code()]);
        source.columns.iter().for_each(|column| line("column", &column.each_ref().map(String::as_str)));
        source.derived.iter().for_each(|(name, function)| line("derived", &[name, &function.0]));
        source.modifiers.iter().for_each(|modifier| line("modifier", &[modifier]));
        for ArrayJoin { left, arrays } in &source.array_joins {
            let arrays: String = arrays.iter().map(|array| array.0.as_str()).collect();
            line(if *left { "left array join" } else { "array join" }, &[&arrays]);
        }
        for (label, all) in
            [("filter", &self.filter), ("key", &self.dimensions), ("aggregate", &self.measures)]
        {
            all.iter().for_each(|it| line(label, &[&it.0]));
        }
        source.settings.iter().for_each(|(name, value)| line("setting", &[name, value]));
        text
    }

    /// The name of the column that holds a dimension.
    pub fn dimension_column(index: usize) -> String {
        format!("k{index}")
    }

    /// The name of the column that holds a measure.
    pub fn measure_column(index: usize) -> String {
        format!("a{index}")
    }
}

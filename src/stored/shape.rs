//! A query without its time range: the unit that is stored.

use std::fmt::{self, Write};

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::{Basis, Materialization, Pattern, Piece, Recipe, Slice, StoredRows, stored_source};
use crate::sql::TableName;
use crate::time::Grid;

/// SHA-256, in hex, of everything that decides a shape's stored rows.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ShapeId(pub String);

impl ShapeId {
    pub fn of(canonical: &str) -> Self {
        let mut hex = String::with_capacity(64);
        for byte in Sha256::digest(canonical) {
            let _ = write!(hex, "{byte:02x}");
        }
        Self(hex)
    }

    /// The table for this shape alone. The source's name comes first, so that a grant can cover one source.
    pub fn table(&self, database: &str, source: &TableName) -> TableName {
        TableName::new(database, format!("{}_{}_{}", source.database, source.table, self.in_names()))
    }

    fn in_names(&self) -> &str {
        self.0.get(..NAME_DIGITS).unwrap_or(&self.0)
    }
}

impl fmt::Display for ShapeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// All that it takes to fill a shape. The job store keeps it, so that windows can be filled ahead of a query.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Shape {
    pub id: ShapeId,
    pub table: TableName,
    /// The columns beside `job_id`, `time_window_start` and `expires_at`. One may give the second another type.
    pub columns: Vec<StoredColumn>,
    /// The columns that the rows of one window are sorted by.
    #[serde(default)]
    pub sorted_by: Vec<String>,
    pub grid: Grid,
    pub recipe: Recipe,
    /// The query without its range, for people.
    pub summary: String,
    /// `None` if only a request may fill it.
    #[serde(default)]
    pub basis: Option<Basis>,
    /// `None` for the shapes of templates and of `ensure`, and for those that format 1 stored, which are found by
    /// their id alone.
    #[serde(default)]
    pub materialization: Option<Materialization>,
    /// For finished values, SQL that is true if their time bucket changes at the second `_preagg_at`. Another query
    /// reads only windows at whose edges it does, and none at all without this.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bucket_changes: Option<String>,
    /// Whether `table` is a Distributed table. That follows from the configuration, so jobs set it and do not keep it.
    #[serde(skip)]
    pub is_distributed: bool,
}

/// The number of a hash's hex digits that end the name of a table.
const NAME_DIGITS: usize = 32;

impl Shape {
    /// Whether the table is named after this shape, and so holds no other.
    pub fn has_own_table(&self) -> bool {
        self.table.table.ends_with(self.id.in_names())
    }

    /// See [`Materialization::is_by_minute`].
    pub fn is_by_minute(&self) -> bool {
        self.materialization.as_ref().is_some_and(Materialization::is_by_minute)
    }

    /// Whether tiers merge several of its windows into one.
    pub fn merges_windows(&self) -> bool {
        self.recipe.merge.is_some() && !self.is_by_minute()
    }

    /// The table for all shapes that have this one's source and would define their tables alike.
    pub fn shared_table(&self) -> TableName {
        let Some(source) = self.table.table.strip_suffix(self.id.in_names()) else {
            return self.table.clone();
        };
        let layout = (source, &self.columns, &self.sorted_by, self.merges_windows());
        let hash = ShapeId::of(&serde_json::to_string(&layout).expect("a layout has no map"));
        TableName::new(&self.table.database, format!("{source}{}", hash.in_names()))
    }

    /// This shape with its rows in `table`.
    pub fn moved_to(&self, table: TableName) -> Self {
        // A recipe names its table after INSERT INTO and after FROM. The name ends in a hash, so no other text can be
        // mistaken for it.
        let spellings = |table: &TableName| [table.sql().to_string(), stored_source(table).to_string()];
        let (old, new) = (spellings(&self.table), spellings(&table));
        let mut shape = Self { table, ..self.clone() };
        for pattern in [&mut shape.recipe.fill].into_iter().chain(&mut shape.recipe.merge) {
            old.iter().zip(&new).for_each(|(old, new)| replace(pattern, old, new));
        }
        shape
    }

    /// The INSERT that merges `sources` into a tier, if the shape has anything to merge.
    pub fn merge_of(&self, sources: &[Slice]) -> Option<Pattern> {
        let mut pattern = self.recipe.merge.clone()?;
        if self.is_distributed {
            let counted =
                StoredRows { table: &self.table, slices: sources, is_distributed: true }.counted_source();
            replace(&mut pattern, &stored_source(&self.table).to_string(), &counted.to_string());
        }
        Some(pattern)
    }
}

fn replace(pattern: &mut Pattern, old: &str, new: &str) {
    for piece in &mut pattern.0 {
        if let Piece::Sql(text) = piece {
            *text = text.replace(old, new);
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoredColumn {
    pub name: String,
    /// As ClickHouse printed it.
    pub data_type: String,
}

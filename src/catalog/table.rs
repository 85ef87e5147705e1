//! The definition of a source table.

use crate::sql::TableName;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Table {
    pub name: TableName,
    pub engine: String,
    pub columns: Vec<Column>,
    /// Where the rows are, when this table is Distributed.
    pub local: Option<Shards>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Shards {
    pub cluster: String,
    /// The table on each shard.
    pub table: TableName,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Column {
    pub name: String,
    /// As `system.columns` prints it.
    pub data_type: String,
    pub kind: ColumnKind,
    /// The SQL after DEFAULT, MATERIALIZED or ALIAS; empty without one.
    pub expression: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ColumnKind {
    /// Stored, with or without a DEFAULT.
    Ordinary,
    Materialized,
    Alias,
    Ephemeral,
}

impl Table {
    /// A materialized view does not count: its rows are stored.
    pub fn is_view(&self) -> bool {
        self.engine.ends_with("View") && self.engine != "MaterializedView"
    }

    /// Of the whole family, which holds its own rows.
    pub fn is_merge_tree(&self) -> bool {
        self.engine.ends_with("MergeTree")
    }

    pub fn column(&self, name: &str) -> Option<&Column> {
        self.columns.iter().find(|column| column.name == name)
    }
}

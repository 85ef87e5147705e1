//! The definition of a source table.

use crate::sql::TableName;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Table {
    pub name: TableName,
    pub engine: String,
    pub columns: Vec<Column>,
    /// The table on each shard, when this one is Distributed.
    pub local: Option<TableName>,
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
    pub fn column(&self, name: &str) -> Option<&Column> {
        self.columns.iter().find(|column| column.name == name)
    }
}

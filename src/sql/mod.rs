//! ClickHouse's SQL: parse it, resolve its names, print it. Knows no rules and does no I/O.

pub mod quote;
mod table_name;

pub use table_name::TableName;

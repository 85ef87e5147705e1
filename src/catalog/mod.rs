//! What planning knows about the server, as plain data. `warehouse` loads it.

mod table;

pub use table::{Column, ColumnKind, Table};

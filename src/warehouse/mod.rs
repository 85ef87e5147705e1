//! The proxy's own queries to ClickHouse.

mod client;
mod storage;

pub use client::{Error, Statement, Summary, Warehouse};
pub use storage::{Insert, Storage, TableSize, is_missing_table};

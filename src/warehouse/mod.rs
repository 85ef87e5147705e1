//! The proxy's own queries to ClickHouse.

mod catalog;
mod client;
mod policies;
mod query_log;
mod storage;
mod tables;
mod watch;

pub use catalog::{Catalog, catalog_failed, describe, refused};
pub use client::{Error, Statement, Summary, Warehouse};
pub use policies::Policies;
pub use query_log::{LogFilter, Logged};
pub use storage::{Insert, Storage, TableSize, is_missing_table};
pub use watch::{Sources, View};

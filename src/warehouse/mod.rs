//! The proxy's own queries to ClickHouse.

mod catalog;
mod client;
mod policies;
mod storage;
mod tables;
mod watch;

pub use catalog::{Catalog, catalog_failed, describe, refused};
pub use client::{Error, Statement, Summary, Warehouse};
pub use policies::Policies;
pub use storage::{Insert, Storage, TableSize, is_missing_table};
pub use watch::{Sources, View};

//! The proxy's own queries to ClickHouse.

mod client;

pub use client::{Error, Statement, Summary, Warehouse};

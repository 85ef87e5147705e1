//! A proxy that makes ClickHouse dashboards faster by storing aggregates per window of time.
//!
//! `docs/architecture.md` follows a query through these modules.

#![allow(dead_code, unused_imports)]

mod catalog;
mod config;
mod engine;
mod reason;
mod request;
mod sql;
mod stored;
mod time;

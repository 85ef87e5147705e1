//! A proxy that makes ClickHouse dashboards faster by storing aggregates per window of time.
//!
//! `docs/architecture.md` follows a query through these modules.

mod admin;
mod app;
mod catalog;
mod check;
mod cli;
mod config;
mod demo;
mod engine;
mod jobs;
mod key;
mod metrics;
mod precompute;
mod proxy;
mod reason;
mod request;
mod rewrite;
mod server;
mod shadow;
mod sql;
mod stored;
mod suggest;
mod time;
mod tls;
mod upstream;
mod warehouse;
mod workers;

pub use cli::main;

/// What the targets in `fuzz/` run.
#[cfg(fuzzing)]
pub mod fuzzing {
    pub use crate::proxy::fuzz::request;
    pub use crate::sql::fuzz::statement;
}
pub use precompute::{EnsureRequest, Ensured, Error, Preagg};

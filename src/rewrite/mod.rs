//! Pure passes over a statement. SQL, rules, catalogue and the time go in; a plan or a reason comes out.

pub mod preaggregate;
mod settings;

use std::collections::BTreeMap;

pub use settings::Settings;

use crate::catalog::{Caller, Server};
use crate::config::Rules;

/// Everything beside the SQL that decides what a statement means.
pub struct Context<'a> {
    pub rules: &'a Rules,
    pub server: &'a Server,
    pub caller: &'a Caller,
    /// Temporary and external tables.
    pub hidden_tables: &'a [String],
    pub params: &'a BTreeMap<String, String>,
    /// Unix seconds.
    pub now: i64,
}

//! What holds for a whole server, and for one caller on it.

use std::collections::{BTreeMap, HashMap};

use super::Functions;
use crate::sql::TableName;

#[derive(Debug, Default)]
pub struct Server {
    /// The name of its time zone.
    pub zone: String,
    pub functions: Functions,
    pub settings: HashMap<String, SettingInfo>,
}

#[derive(Clone, Debug, Default)]
pub struct SettingInfo {
    pub default: String,
    pub alias_for: Option<String>,
    pub is_obsolete: bool,
}

/// A user with its roles and session, as ClickHouse describes it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Caller {
    pub user: String,
    pub roles: Vec<String>,
    pub database: String,
    /// What the profile and the session have set.
    pub settings: BTreeMap<String, String>,
    pub temporary_tables: Vec<String>,
    /// In a session: the settings that ClickHouse gives another value inside a scalar subquery.
    pub reset_in_subqueries: Vec<String>,
}

/// A row of `system.row_policies`.
#[derive(Clone, Debug, Hash)]
pub struct RowPolicy {
    /// An empty table name means every table of the database.
    pub on: TableName,
    pub filter: String,
    pub applies_to_all: bool,
    /// Users and roles.
    pub applies_to: Vec<String>,
    pub except: Vec<String>,
}

impl RowPolicy {
    pub fn covers(&self, table: &TableName) -> bool {
        self.on.database == table.database && (self.on.table.is_empty() || self.on.table == table.table)
    }

    /// Whether it may hide rows from this caller.
    pub fn restricts(&self, caller: &Caller) -> bool {
        let names =
            |list: &[String]| list.iter().any(|name| *name == caller.user || caller.roles.contains(name));
        let lets_all_through = matches!(self.filter.as_str(), "1" | "true" | "1 = 1");
        !lets_all_through && (self.applies_to_all || names(&self.applies_to)) && !names(&self.except)
    }
}

//! `[upstreams.NAME]`

use std::path::PathBuf;

use schemars::JsonSchema;
use serde::Deserialize;

use super::{ClickHouse, Urls};

/// Other servers, to which a `[[route]]` can send queries. They must have the same users as the main ones.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NamedUpstream {
    /// ClickHouse's HTTP interface. Of a list, the first server that is up gets the queries.
    pub url: Urls,
    /// A PEM file with the authorities to trust for `https` URLs, in place of the system's.
    pub ca: Option<PathBuf>,
}

impl NamedUpstream {
    /// With the account and the timeout of the main one.
    pub fn beside(&self, main: &ClickHouse) -> ClickHouse {
        ClickHouse { url: self.url.clone(), ca: self.ca.clone(), ..main.clone() }
    }
}

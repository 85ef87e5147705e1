//! The statements that create a shape's tables. This does no I/O.

use crate::config;
use crate::sql::{TableName, quote};
use crate::stored::{EXPIRES_AT, JOB_ID, Shape, ShapeId, WINDOW_START};

/// The comment of each table that we create. No table without it is ever altered or dropped.
pub const COMMENT: &str = "Stored results of preagg";

/// On a cluster, this sets the table on each shard apart from the Distributed table over it.
const LOCAL_SUFFIX: &str = "_local";

/// These settings merge small parts down to one, since each costs a read about half a millisecond. They wait for the
/// fills to end, and leave large parts alone, which each new job would otherwise have rewritten.
const MERGE_SMALL_PARTS: &str =
    ", min_age_to_force_merge_seconds = 2, max_bytes_to_merge_at_max_space_in_pool = 16777216";

/// In a shared table, this keeps a read from loading many rows of other shapes. Smaller granules slow large reads down.
const SMALL_GRANULES: &str = ", index_granularity = 256";

/// Who chooses the UUID of a table, which is part of a replicated table's default path in Keeper.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Uuid {
    ByServer,
    /// Every server gets the same UUID, so that their tables are replicas of each other.
    FromName,
}

/// How tables are laid out over servers, as `[storage]` says.
pub struct Layout {
    cluster: Option<String>,
    engine: String,
    /// ` ON CLUSTER name`, or nothing.
    pub on_cluster: String,
}

impl Layout {
    pub fn new(config: &config::Storage) -> Self {
        let on_cluster = match (&config.cluster, &config.servers) {
            (Some(cluster), None) => format!(" ON CLUSTER {}", quote::identifier(cluster)),
            _ => String::new(),
        };
        Self { cluster: config.cluster.clone(), engine: config.engine.clone(), on_cluster }
    }

    pub fn cluster(&self) -> Option<&str> {
        self.cluster.as_deref()
    }

    pub fn is_replicated(&self) -> bool {
        !self.engine.trim_start().starts_with("MergeTree")
    }

    /// What the name of a table that holds rows adds to the name that reads use.
    pub fn local_suffix(&self) -> &'static str {
        if self.cluster.is_some() { LOCAL_SUFFIX } else { "" }
    }

    /// The table that holds the rows of `table`.
    pub fn local(&self, table: &TableName) -> TableName {
        TableName::new(&table.database, format!("{}{}", table.table, self.local_suffix()))
    }

    pub fn create_statements(&self, shape: &Shape, uuid: Uuid) -> Vec<String> {
        let (window, others): (Vec<_>, Vec<_>) = shape.columns.iter().partition(|it| it.name == WINDOW_START);
        let window = window.first().map_or("DateTime('UTC')", |column| &column.data_type);
        // A shared table has too many jobs for a dictionary, which each read would have to load.
        let job_id = if shape.has_own_table() { "LowCardinality(String)" } else { "String" };
        let mut columns = format!("{JOB_ID} {job_id}, {WINDOW_START} {window}, {EXPIRES_AT} DateTime('UTC')");
        for column in others {
            columns += &format!(", {} {}", quote::identifier(&column.name), column.data_type);
        }
        let create = |table: &TableName, uuid: &str, engine: String| {
            let (table, on_cluster, comment) = (table.sql(), &self.on_cluster, quote::string(COMMENT));
            format!(
                "CREATE TABLE IF NOT EXISTS {table}{uuid}{on_cluster} ({columns}) ENGINE = {engine} COMMENT {comment}"
            )
        };
        let local = self.local(&shape.table);
        let uuid =
            if uuid == Uuid::FromName { format!(" UUID '{}'", uuid_of(&local)) } else { String::new() };
        let distributed = self.cluster.iter().map(|cluster| {
            let [cluster, database, table] =
                [cluster, &local.database, &local.table].map(|it| quote::string(it));
            create(
                &shape.table,
                "",
                format!("Distributed({cluster}, {database}, {table}, cityHash64({JOB_ID}))"),
            )
        });
        [create(&local, &uuid, self.engine_for(shape))].into_iter().chain(distributed).collect()
    }

    fn engine_for(&self, shape: &Shape) -> String {
        let sorted: String =
            shape.sorted_by.iter().map(|name| format!(", {}", quote::identifier(name))).collect();
        // States are large, and tiers see to it that few are read, so their parts are left to ordinary merges.
        let merges = if shape.merges_windows() { "" } else { MERGE_SMALL_PARTS };
        let granules = if shape.has_own_table() { "" } else { SMALL_GRANULES };
        // Granules are small in bytes, so that reading one large state does not load all its neighbours.
        format!(
            "{} PARTITION BY toDate({EXPIRES_AT}) ORDER BY ({JOB_ID}, {WINDOW_START}{sorted}) TTL {EXPIRES_AT} \
             SETTINGS ttl_only_drop_parts = 1, index_granularity_bytes = 262144{granules}{merges}",
            self.engine
        )
    }
}

fn uuid_of(table: &TableName) -> uuid::Uuid {
    let ShapeId(hash) = ShapeId::of(&table.sql().to_string());
    uuid::Uuid::parse_str(&hash[..32]).expect("32 hex digits are a UUID")
}

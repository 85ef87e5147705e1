//! Reads the CREATE statement that the server prints for a table.
//!
//! The server prints one regular form, so splitting its tokens at brackets and commas is enough.

use super::ColumnRow;
use crate::catalog::{SearchIndex, Shards};
use crate::sql::{self, TableName};

/// Types of index that only skip rows which cannot match.
const SKIPPING_INDEXES: [&str; 6] =
    ["minmax", "set", "bloom_filter", "tokenbf_v1", "ngrambf_v1", "sparse_grams"];

/// Table settings that decide only where rows are kept and when they are merged, by the start of their names.
const STORAGE_SETTINGS: [&str; 18] = [
    "index_granularity",
    "max_bytes_to_merge_",
    "max_delay_to_insert",
    "max_parts_",
    "max_suspicious_broken_parts",
    "merge_max_block_size",
    "merge_with_ttl_timeout",
    "min_age_to_force_merge_",
    "min_bytes_for_wide_part",
    "min_rows_for_wide_part",
    "non_replicated_deduplication_window",
    "number_of_free_entries_in_pool_",
    "old_parts_lifetime",
    "parts_to_delay_insert",
    "parts_to_throw_insert",
    "replicated_deduplication_window",
    "storage_policy",
    "ttl_only_drop_parts",
];

/// A CREATE statement without the table's name, in tokens.
pub struct Definition<'a> {
    /// Each column, index, projection and constraint.
    elements: Vec<Vec<&'a str>>,
    /// The engine with its keys and TTL, or the query of a view.
    engine: Vec<&'a str>,
    /// Each is a name, `=` and a value.
    settings: Vec<Vec<&'a str>>,
}

impl<'a> Definition<'a> {
    pub fn parse(statement: &'a str) -> Self {
        let tokens = sql::tokens_of_any_length(statement);
        let open = tokens.iter().position(|token| *token == "(").unwrap_or(tokens.len());
        let (elements, rest) = bracketed(&tokens[open..]);
        let rest = without_comment(rest);
        let clauses = split(&rest, "SETTINGS");
        let mut engine = clauses[0].to_vec();
        // The path in Keeper and the name of the replica differ from server to server.
        if let ["ENGINE", "=", name, "(", _, ",", _, ..] = engine[..]
            && (name.starts_with("Replicated") || name.starts_with("Shared"))
        {
            engine.drain(4..7);
        }
        Self {
            elements: split(elements, ",").into_iter().map(without_comment).collect(),
            engine,
            settings: clauses[1..].iter().flat_map(|list| split(list, ",")).map(<[_]>::to_vec).collect(),
        }
    }

    /// The tokens of all that is not known to leave the results of queries alone.
    pub fn significant(&self) -> impl Iterator<Item = &'a str> {
        let elements =
            self.elements.iter().filter(|element| !Index::of(element).is_some_and(Index::only_skips));
        let is_storage = |name: &&str| STORAGE_SETTINGS.iter().any(|prefix| name.starts_with(prefix));
        let settings = self.settings.iter().filter(move |setting| !setting.first().is_some_and(is_storage));
        elements.chain([&self.engine]).chain(settings).flatten().copied()
    }

    pub fn setting(&self, name: &str) -> Option<&'a str> {
        let value = self.settings.iter().find(|setting| setting.first() == Some(&name))?.last()?;
        Some(value.trim_matches('\''))
    }

    /// The server prints the name of each column in backticks, and starts all other elements with a keyword.
    pub fn column_count(&self) -> usize {
        self.elements.iter().filter(|it| it.first().is_some_and(|token| token.starts_with('`'))).count()
    }

    pub fn has_unique_key(&self) -> bool {
        self.engine.windows(2).any(|pair| pair == ["UNIQUE", "KEY"])
    }

    pub fn search_indexes(&self, columns: &[ColumnRow]) -> Vec<SearchIndex> {
        let indexes = self.elements.iter().filter_map(|element| Index::of(element));
        let describe = |index: Index| SearchIndex {
            name: unquoted(index.name),
            columns: columns_behind(index.expression, columns),
            only_tokenizes: index.kind == "text"
                && split(index.arguments, ",").iter().all(|argument| argument.first() == Some(&"tokenizer")),
        };
        indexes.filter(|index| !index.only_skips()).map(describe).collect()
    }
}

/// `INDEX name expression TYPE kind(arguments)`
#[derive(Clone, Copy)]
struct Index<'t> {
    name: &'t str,
    expression: &'t [&'t str],
    kind: &'t str,
    arguments: &'t [&'t str],
}

impl<'t> Index<'t> {
    fn of(element: &'t [&'t str]) -> Option<Self> {
        let ["INDEX", name, rest @ ..] = element else { return None };
        let (expression, typed) = rest.split_at(rest.iter().rposition(|token| *token == "TYPE")?);
        let [_, kind, after @ ..] = typed else { return None };
        Some(Self { name, expression, kind, arguments: bracketed(after).0 })
    }

    fn only_skips(self) -> bool {
        SKIPPING_INDEXES.contains(&self.kind)
    }
}

/// The columns that `expression` names, and those that an ALIAS among them reads.
fn columns_behind(expression: &[&str], columns: &[ColumnRow]) -> Vec<String> {
    let mut names: Vec<_> = expression.iter().map(|token| unquoted(token)).collect();
    let mut found = Vec::new();
    while let Some(name) = names.pop() {
        // `j.a` is a subcolumn of `j`, and `n.a` may be a column of the Nested `n`.
        let root = |name: &str| name.split('.').next().map(str::to_owned);
        for column in columns.iter().filter(|column| root(&column.name) == root(&name)) {
            if !found.contains(&column.name) {
                found.push(column.name.clone());
                if column.kind == "ALIAS" {
                    names.extend(sql::tokens(&column.expression).into_iter().map(unquoted));
                }
            }
        }
    }
    found
}

/// Where a Distributed engine finds its rows. The database is empty if the engine names none.
pub fn shards(engine: &str) -> Option<Shards> {
    let ["Distributed", "(", cluster, ",", database, ",", table, ..] = sql::tokens(engine)[..] else {
        return None;
    };
    let text = sql::unquote::string;
    Some(Shards { cluster: text(cluster)?, table: TableName::new(text(database)?, text(table)?) })
}

/// The database that a Merge engine reads, or `None` if that is a pattern, and the pattern for its tables.
pub fn merged_tables(engine: &str) -> Option<(Option<String>, String)> {
    match sql::tokens(engine)[..] {
        ["Merge", "(", database, ",", tables, ")", ..] => {
            Some((Some(sql::unquote::string(database)?), sql::unquote::string(tables)?))
        }
        ["Merge", "(", "REGEXP", "(", _, ")", ",", tables, ")", ..] => {
            Some((None, sql::unquote::string(tables)?))
        }
        _ => None,
    }
}

/// The table that a Buffer or Alias engine reads.
pub fn target(engine: &str) -> Option<TableName> {
    let ["Buffer" | "Alias", "(", database, ",", table, ..] = sql::tokens(engine)[..] else { return None };
    Some(TableName::new(sql::unquote::string(database)?, sql::unquote::string(table)?))
}

fn unquoted(token: &str) -> String {
    sql::unquote::string(token).filter(|_| !token.starts_with('\'')).unwrap_or_else(|| token.into())
}

/// The depth of brackets after each token.
fn depths(tokens: &[&str]) -> impl Iterator<Item = i32> {
    tokens.iter().scan(0, |depth, token| {
        *depth += i32::from(matches!(*token, "(" | "[")) - i32::from(matches!(*token, ")" | "]"));
        Some(*depth)
    })
}

/// What is inside the bracket that `tokens` start with, and what follows it.
fn bracketed<'t, 'a>(tokens: &'t [&'a str]) -> (&'t [&'a str], &'t [&'a str]) {
    match depths(tokens).position(|depth| depth == 0) {
        Some(close @ 1..) => (&tokens[1..close], &tokens[close + 1..]),
        _ => (&[], tokens),
    }
}

/// Splits at each `separator` that is outside all brackets. There is always a first piece.
fn split<'t, 'a>(tokens: &'t [&'a str], separator: &str) -> Vec<&'t [&'a str]> {
    let mut depths = depths(tokens);
    tokens.split(|token| depths.next() == Some(0) && *token == separator).collect()
}

fn without_comment<'a>(tokens: &[&'a str]) -> Vec<&'a str> {
    let mut tokens = tokens.to_vec();
    if let Some(at) = tokens.windows(2).position(|pair| pair[0] == "COMMENT" && pair[1].starts_with('\'')) {
        tokens.drain(at..at + 2);
    }
    tokens
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_the_arguments_of_engines() {
        let found =
            shards(r"Distributed('{cluster}', 'it\'s, \\', 'events', rand()) SETTINGS a = 1").unwrap();
        assert_eq!(found.cluster, "{cluster}");
        assert_eq!(found.table, TableName::new(r"it's, \", "events"));
        assert_eq!(shards("MergeTree ORDER BY ts"), None);
        assert_eq!(shards("Distributed('a', 'b"), None);
        assert_eq!(merged_tables("Merge('shop', '^e')"), Some((Some("shop".into()), "^e".into())));
        assert_eq!(merged_tables("Merge(REGEXP('s'), '^e')"), Some((None, "^e".into())));
    }

    #[test]
    fn replicas_of_one_table_have_one_definition() {
        let on = |replica: &str, version: &str| {
            let statement = format!(
                "CREATE TABLE a.b (`ts` DateTime) ENGINE = ReplicatedReplacingMergeTree('/b', '{replica}', {version})"
            );
            Definition::parse(&statement).significant().collect::<String>()
        };
        assert_eq!(on("one", "v"), on("two", "v"));
        assert_ne!(on("one", "v"), on("one", "w"));
    }
}

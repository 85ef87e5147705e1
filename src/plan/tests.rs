//! Plans the queries in `tests/planner` without a server, and compares each plan with the `.snap` beside it.
//!
//! The catalogue, and ClickHouse's answer to each question that the planner asks, are in `tests/planner/recorded.json`.
//! To add a query, or after a change to the questions, record them from the tests' server and review the diff:
//!
//! ```sh
//! tests/run --serve &
//! PREAGG_TEST_PORT=18200 INSTA_UPDATE=always cargo test --lib plan::tests
//! ```
//!
//! A file may hold several statements. The later ones may then read what the earlier ones store. A changed shape id
//! discards users' stored results.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt::Write;
use std::process::Command;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{Aggregations, BoundStatement, Choice, Layer, Planner, Read, Storage, TimeSpan, reuse};
use crate::bind::Context;
use crate::catalog::{Caller, Column, ColumnKind, Function, FunctionKind, Functions, Server, Table, Version};
use crate::config::Rules;
use crate::facts::{Columns, Fact, Facts, Inquiry, Need};
use crate::reason::Decline;
use crate::settings::Settings;
use crate::sql::{self, TableName};
use crate::stored::{Shape, Slice, Stamp};
use crate::time::Range;

const RECORDING: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/planner/recorded.json");
/// 2026-06-01 12:20:00 UTC.
const NOW: i64 = 1_780_316_400;
const RULES: &str = r#"
    preaggregate = [
        { name = "events", table = "shop.events", time_column = "timestamp" },
        { name = "requests", table = "shop.requests", time_column = "ts", derived_time = { date = "toDate(ts)" } },
    ]"#;

/// ClickHouse's rows, as JSON lines, by the SQL that asked for them.
struct Recording {
    known: BTreeMap<String, String>,
    used: RefCell<BTreeMap<String, String>>,
    port: Option<String>,
}

impl Recording {
    fn open() -> Self {
        let known = serde_json::from_str(&std::fs::read_to_string(RECORDING).unwrap_or("{}".into())).unwrap();
        let is_updating = std::env::var("INSTA_UPDATE").is_ok_and(|it| it == "always");
        Self {
            known,
            used: RefCell::default(),
            port: std::env::var("PREAGG_TEST_PORT").ok().filter(|_| is_updating),
        }
    }

    fn rows<T: DeserializeOwned>(&self, sql: &str) -> Vec<T> {
        let text = match &self.port {
            None => self.known.get(sql).unwrap_or_else(|| panic!("no answer is recorded for {sql}")).clone(),
            Some(port) => {
                let url = format!("http://127.0.0.1:{port}/?database=shop&default_format=JSONCompactEachRow");
                let answer = Command::new("curl")
                    .args(["-sS", "--fail-with-body", &url, "--data-raw", sql])
                    .output()
                    .unwrap();
                assert!(answer.status.success(), "{sql}: {}", String::from_utf8_lossy(&answer.stdout));
                String::from_utf8(answer.stdout).unwrap()
            }
        };
        let rows = text.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        self.used.borrow_mut().insert(sql.into(), text);
        rows
    }

    fn save(&self) {
        if self.port.is_some() {
            std::fs::write(RECORDING, serde_json::to_string_pretty(&self.used).unwrap() + "\n").unwrap();
        }
    }

    fn server(&self) -> Server {
        let sql = "SELECT name, is_aggregate, case_insensitive, alias_to, ifNull(deterministic, 0) FROM system.functions ORDER BY name";
        let functions = self.rows::<(String, u8, u8, String, u8)>(sql).into_iter().map(|row| Function {
            kind: match (row.1, row.4) {
                (1, _) => FunctionKind::Aggregate,
                (_, 1) => FunctionKind::Deterministic,
                _ => FunctionKind::Volatile,
            },
            name: row.0,
            ignores_case: row.2 == 1,
            alias_to: Some(row.3).filter(|name| !name.is_empty()),
        });
        let version = Version::parse(&self.rows::<(String,)>("SELECT version()")[0].0).unwrap();
        Server { version, zone: "UTC".into(), functions: Functions::new(functions), ..Server::default() }
    }

    fn table(&self, name: &TableName) -> Table {
        let columns =
            self.rows::<Vec<String>>(&format!("DESCRIBE {}", name.sql())).into_iter().map(|row| Column {
                name: row[0].clone(),
                data_type: crate::catalog::DataType::parse(&row[1]),
                kind: match row[2].as_str() {
                    "ALIAS" => ColumnKind::Alias,
                    "MATERIALIZED" => ColumnKind::Materialized,
                    _ => ColumnKind::Ordinary,
                },
                expression: row[3].clone(),
            });
        Table { engine: "MergeTree".into(), ..Table::of_columns(name.clone(), columns.collect()) }
    }

    fn answer(&self, need: &Need) -> Fact {
        match need {
            Need::ParsesAlike(_) => Fact::Holds,
            Need::IsStored(_) => Fact::Flags([false].into()),
            Need::Columns(subject) => {
                let rows = self.rows::<Vec<Value>>(&format!("DESCRIBE ({})", subject.query));
                let column =
                    |at: usize| rows.iter().map(|row| row[at].as_str().unwrap().to_owned()).collect();
                Fact::Columns(Arc::new(Columns { names: column(0), types: column(1) }))
            }
            Need::Flag(subject) => {
                Fact::Flags([self.rows::<(u8,)>(&subject.query.to_string())[0].0 == 1].into())
            }
            Need::Edges(sql) => {
                Fact::Flags(self.rows::<(Vec<u8>,)>(sql)[0].0.iter().map(|it| *it == 1).collect())
            }
            Need::Instant(sql) => Fact::Number(self.rows::<(u64,)>(sql)[0].0),
            Need::Ranges { sql, .. } => Fact::Ranges(
                self.rows::<(Vec<(i64, i64)>,)>(sql)[0].0.iter().map(|it| Range::new(it.0, it.1)).collect(),
            ),
            _ => panic!("the planner does not ask for {need:?}"),
        }
    }

    fn solve<T>(&self, run: impl Fn(&mut Inquiry) -> T) -> T {
        let mut facts = Facts::new();
        loop {
            let mut inquiry = Inquiry::new(&facts);
            let (result, needs) = (run(&mut inquiry), inquiry.into_needs());
            if needs.is_empty() {
                return result;
            }
            facts.extend(needs.into_iter().map(|need| (need.clone(), Ok(self.answer(&need)))));
        }
    }
}

/// The plan as text, as if every window were stored by one job for each run. Its shapes are added to `stored`.
fn plan(
    recording: &Recording,
    context: &Context,
    sql: &str,
    stored: &mut Vec<Arc<Shape>>,
) -> Result<String, Decline> {
    let mut statement = sql::parse(sql)?;
    statement.query.number();
    let (aggregations, settings) = (Aggregations::find(&statement, context)?, Settings::default());
    let tables = aggregations
        .rules(context)
        .into_iter()
        .map(|rule| (rule.name.clone(), Ok(Arc::new(recording.table(&rule.table)))));
    let bound = BoundStatement::new(&statement, &aggregations, context, &settings, tables.collect())?;
    let planner = Planner {
        context,
        settings: &settings,
        database: "preagg",
        is_in_session: false,
        is_cautious: false,
    };
    let plan = recording.solve(|inquiry| {
        let choose = |select| {
            let span = TimeSpan::of(select, None, false, context, inquiry)?;
            let reused = stored.iter().find_map(|shape| reuse(select, &span, shape, &[], inquiry));
            let storage = reused
                .map_or(Storage::Proposed(select.proposals.clone()), |layer| Storage::Reused(vec![layer]));
            Ok(Choice { span, storage })
        };
        let choices: Vec<_> = bound.selects.iter().map(choose).collect();
        planner.plan(&bound, &choices, inquiry)
    })?;

    let mut text = String::new();
    let slice = |range: &Range| Slice {
        job_id: "job".into(),
        range: *range,
        job_range: *range,
        job_rows: 1,
        is_tier: false,
    };
    let slices = |layer: &Layer| Vec::from_iter(layer.runs.iter().map(slice));
    let slices: Vec<Vec<_>> = plan.selects.iter().map(|it| it.layers.iter().map(slices).collect()).collect();
    let mut reads = Vec::new();
    for (select, slices) in plan.selects.iter().zip(&slices) {
        for Layer { shape, role, form, runs, stored: own, .. } in &select.layers {
            _ = writeln!(
                text,
                "{role:?}: {} per {} s ({}), shape {}",
                form.code(),
                shape.grid.width(),
                shape.grid.zone(),
                shape.id
            );
            runs.iter().for_each(|run| _ = writeln!(text, "  {run}"));
            if own.is_some() {
                let job = Stamp { job_id: "job", range: runs[0], expires_at: NOW, sources: &[] };
                _ = writeln!(text, "  {}", shape.recipe.fill.render(&shape.table, &shape.grid, &job));
                stored.push(shape.clone());
            }
        }
        reads.push(Read::new(
            select,
            select.layers.iter().zip(slices).map(|(layer, it)| (layer, &it[..])).collect(),
        )?);
    }
    plan.declined.iter().for_each(|why| _ = writeln!(text, "Not stored: {why}"));
    Ok(text + &plan.rewrite(&statement, &reads)?.to_string().replace(" UNION ALL ", "\n  UNION ALL "))
}

#[test]
fn plans_are_as_recorded() {
    let (recording, rules) = (Recording::open(), toml::from_str::<Rules>(RULES).unwrap());
    let (server, caller, none) =
        (recording.server(), Caller { database: "shop".into(), ..Caller::default() }, BTreeMap::new());
    let context = Context {
        rules: &rules,
        server: &server,
        caller: &caller,
        hidden_tables: &[],
        views: &[],
        params: &none,
        url_settings: &none,
        now: NOW,
    };
    let mut files: Vec<_> = std::fs::read_dir(RECORDING.trim_end_matches("recorded.json"))
        .unwrap()
        .map(|it| it.unwrap().path())
        .collect();
    files.retain(|path| path.extension().is_some_and(|it| it == "sql"));
    assert!(!files.is_empty());
    for path in files {
        let (script, mut stored) = (std::fs::read_to_string(&path).unwrap(), Vec::new());
        let each = sql::statements(&script).into_iter().map(|(_, sql)| {
            let plan =
                plan(&recording, &context, sql, &mut stored).unwrap_or_else(|why| format!("Passed: {why}"));
            format!("-- {}\n{plan}", sql.split_whitespace().collect::<Vec<_>>().join(" "))
        });
        let (name, plans) =
            (path.file_stem().unwrap().to_str().unwrap(), each.collect::<Vec<_>>().join("\n\n"));
        insta::with_settings!({ snapshot_path => "../../tests/planner", prepend_module_to_snapshot => false, omit_expression => true }, {
            insta::assert_snapshot!(name, plans);
        });
    }
    recording.save();
}

//! Turns a proposal into a shape: the columns that are stored, and the INSERTs that fill them.

use std::collections::BTreeMap;
use std::fmt;

use super::Aggregation;
use super::aggregate::check_state_type;
use super::propose::Proposal;
use crate::bind::SOURCE;
use crate::catalog::{DataType, TypeKind};
use crate::reason::{Decline, Reason};
use crate::sql::ast::{Query, Select};
use crate::sql::{Expr, TableName, list};
use crate::stored::{
    Basis, EXPIRES_AT, Form, JOB_ID, Materialization, Pattern, Piece, Recipe, Shape, SourceBasis,
    StoredColumn, WINDOW_START, stored_column, stored_source,
};
use crate::time::MINUTE;

/// The aliases under which a fill's SQL holds the start and the end of its job's range.
const START: &str = "_preagg_start";
const END: &str = "_preagg_end";

/// `types` are those that ClickHouse gives the stored columns. `needed` are the settings without which the fill
/// would not run, though they change no row.
pub fn shape(
    proposal: &Proposal,
    types: &[String],
    database: &str,
    needed: &BTreeMap<String, String>,
) -> Result<Shape, Decline> {
    let (stored, form) = (&*proposal.stored, proposal.materialization.form);
    let is_by_minute = proposal.materialization.is_by_minute();
    let keys = (0..stored.keys.len()).map(Materialization::dimension_column);
    let names: Vec<_> =
        keys.chain((0..stored.aggregates.len()).map(Materialization::measure_column)).collect();
    if let Some(data_type) = types.iter().find(|it| !DataType::parse(it).is_storable()) {
        return Err(Reason::NotStorable.because(data_type));
    }
    types.iter().try_for_each(|it| check_state_type(it))?;
    if types.len() != names.len() {
        return Err(Reason::TypeCheck.because("the stored columns could not be described"));
    }
    let input = &stored.input;
    let table = proposal.id.table(database, &input.table.name);
    let insert = |select: Vec<Piece>| Pattern([insert_head(&table, &names), select].concat());
    let recipe = Recipe {
        fill: insert(from_source(stored, form, is_by_minute, types)),
        merge: proposal.has_tiers.then(|| insert(from_stored(stored, is_by_minute, &table, &names))),
        settings: needed
            .iter()
            .chain(&input.settings)
            .map(|(name, value)| (name.clone(), value.clone()))
            .collect(),
        params: input.params.clone(),
        ignores_formats: input.ignores_formats,
    };
    // Sorting by keys of few values costs next to nothing, and the rows compress far better.
    let has_few_values = |it: &str| {
        let it = DataType::parse(it);
        *it.kind() == TypeKind::Enum || it.is_low_cardinality_string()
    };
    let keys = names.iter().zip(types).take(stored.keys.len());
    let sorted_by = keys.filter(|(_, it)| has_few_values(it)).map(|(name, _)| name.clone()).collect();
    let column = |(name, data_type): (String, &String)| StoredColumn { name, data_type: data_type.clone() };
    let source = SourceBasis::of(&input.table, |name| input.columns.0.contains_key(name));
    Ok(Shape {
        is_distributed: false,
        bucket_changes: None,
        id: proposal.id.clone(),
        table,
        columns: names.into_iter().zip(types).map(column).collect(),
        sorted_by,
        grid: proposal.grid(),
        recipe,
        summary: summary(stored),
        basis: Some(Basis { rule: input.time.name.clone(), sources: vec![source] }),
        materialization: Some(proposal.materialization.clone()),
    })
}

/// An INSERT up to the value of `time_window_start` in its select list.
fn insert_head(table: &TableName, names: &[String]) -> Vec<Piece> {
    vec![
        sql(format_args!(
            "INSERT INTO {} ({JOB_ID}, {EXPIRES_AT}, {WINDOW_START}, {}) WITH ",
            table.sql(),
            list(names)
        )),
        Piece::Start,
        sql(format_args!(" AS {START}, ")),
        Piece::End,
        sql(format_args!(" AS {END} SELECT ")),
        Piece::JobId,
        sql(", "),
        Piece::ExpiresAt,
        sql(", "),
    ]
}

/// The rest of a fill, which aggregates the job's range of the source.
fn from_source(stored: &Aggregation, form: Form, is_by_minute: bool, types: &[String]) -> Vec<Piece> {
    let (input, time) = (&stored.input, &stored.input.time);
    // Finished groups lie within one window each, so grouping by the window too would only cost time.
    let in_window = if form == Form::Values { Expr::call("any", [time.expr()]) } else { time.expr() };
    let window = match time.seconds(in_window) {
        seconds if is_by_minute => sql(format_args!("toUInt32(intDiv({seconds}, {MINUTE}) * {MINUTE})")),
        seconds => Piece::WindowOf(seconds.to_string()),
    };

    let (mut selected, mut grouped) = (stored.selected(form), stored.keys.clone());
    let hashed = stored.hashed_key(form, types);
    if let Some(key) = &hashed {
        (selected[key.index], grouped[key.index]) = (key.selected(), key.grouped());
    }
    let (start, end) = (Expr::name(START), Expr::name(END));
    let derived =
        input.derived_columns.iter().map(|name| time.derived_between(name, start.clone(), end.clone()));
    let range = [time.between(start.clone(), end.clone())].into_iter().chain(derived);

    let rows =
        Select { columns: selected, ..input.rows(stored.filter.iter().cloned().chain(range)) }.to_string();
    // The select list has begun already, with the job and the window.
    let mut pieces = vec![window.clone(), sql(format_args!(", {}", rows.trim_start_matches("SELECT ")))];
    if input.scan.is_row_by_row() {
        pieces.push(Piece::Parts);
    }
    pieces.push(sql(format_args!(" GROUP BY {}", list(&grouped))));
    if form == Form::States {
        pieces.extend([sql(if stored.keys.is_empty() { "" } else { ", " }), window]);
    }
    pieces.extend(hashed.map(|key| sql(format_args!(" HAVING {}", key.check()))));
    pieces
}

/// The rest of the INSERT of a tier, which merges stored states: those of all its windows, or those of each minute.
fn from_stored(stored: &Aggregation, is_by_minute: bool, table: &TableName, names: &[String]) -> Vec<Piece> {
    let mut columns = names.iter().map(|name| stored_column(name));
    let mut grouped: Vec<_> = columns.by_ref().take(stored.keys.len()).collect();
    let merged = stored.aggregates.iter().zip(columns).map(|(it, column)| it.merged_state(column));
    let mut selected: Vec<_> = grouped.iter().cloned().chain(merged).collect();
    let mut window = Piece::Start;
    if let Some(at) = stored.keys.iter().position(|key| is_by_minute && *key == stored.input.time.expr()) {
        // The first time of a group stands for the others, since a read takes a minute only if all of it passes.
        selected[at] = Expr::call("min", [std::mem::replace(&mut grouped[at], stored_column(WINDOW_START))]);
        window = sql(stored_column(WINDOW_START));
    }
    let group_by = if grouped.is_empty() { String::new() } else { format!(" GROUP BY {}", list(&grouped)) };
    let select = sql(format_args!(", {} FROM {} WHERE ", list(&selected), stored_source(table)));
    vec![window, select, Piece::Sources, Piece::Sql(group_by)]
}

/// The aggregation as people would write it.
fn summary(stored: &Aggregation) -> String {
    let mut query = Query::from(stored.select(Form::Values, []));
    query.edit_selects(&mut |select| {
        select.sources_mut().for_each(|source| source.alias = None);
        for expr in select.exprs_mut() {
            expr.replace(&mut |part| match part {
                Expr::Name(parts) if parts[0] == SOURCE => Some(Expr::Name(parts[1..].to_vec())),
                Expr::Param { name, .. } => stored.input.params.get(name).map(|value| Expr::string(value)),
                _ => None,
            });
        }
    });
    query.to_string()
}

fn sql(text: impl fmt::Display) -> Piece {
    Piece::Sql(text.to_string())
}

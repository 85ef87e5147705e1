//! What a candidate stores: its identity, its columns and the INSERTs that fill them.

use std::collections::BTreeMap;
use std::fmt::{self, Write};

use super::Candidate;
use super::aggregate::Aggregate;
use super::grouping::Varying;
use crate::reason::{Decline, Reason};
use crate::sql::ast::{GroupBy, Join, Limit, Relation, Select, Source};
use crate::sql::{Expr, SOURCE, TableName, column_of, list, quote};
use crate::stored::{
    Basis, EXPIRES_AT, JOB_ID, Pattern, Piece, Recipe, STORED, Shape, Slice, SourceBasis, StoredColumn,
    WINDOW_START, rows_of,
};
use crate::time::{Grid, Range};

/// A fill's names for its job's range.
const START: &str = "_preagg_start";
const END: &str = "_preagg_end";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    /// Partial states, merged by each read.
    States,
    /// Finished values. Each group lies within one window, so there is nothing to merge.
    Values,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    pub form: Form,
    pub grid: Grid,
}

/// A resolved expression as text that no upgrade of a parser or printer changes. Shape ids are made of it.
pub fn canonical(expr: &Expr, params: &BTreeMap<String, String>) -> String {
    let mut text = String::new();
    write_canonical(&mut text, expr, params);
    text
}

fn write_canonical(text: &mut String, expr: &Expr, params: &BTreeMap<String, String>) {
    // Lengths keep one part from running into the next, whatever the parts hold.
    let mut atom = |kind: &str, value: &str| _ = write!(text, "{kind}{}:{value}", value.len());
    match expr {
        Expr::Number(value) | Expr::String(value) => atom("literal", value),
        Expr::Bool(value) => atom("literal", if *value { "true" } else { "false" }),
        Expr::Null => atom("literal", "null"),
        Expr::Name(parts) => parts.iter().for_each(|part| atom("name", part)),
        Expr::Param { name, data_type } => {
            atom("type", data_type);
            atom("value", params.get(name).map_or("", String::as_str));
        }
        Expr::Call(call) => {
            atom("call", &call.name);
            atom("params", &call.params.as_ref().map_or(0, Vec::len).to_string());
        }
        Expr::Tuple(_) => atom("tuple", ""),
        Expr::Array(_) => atom("array", ""),
        Expr::Lambda(params, _) => atom("lambda", &params.join(",")),
        Expr::Alias(_, name) => atom("alias", name),
        Expr::All | Expr::Cast(..) | Expr::Bracketed(_) | Expr::Subquery(_) | Expr::Star(_) => {
            atom("sql", &expr.to_string())
        }
    }
    text.push('(');
    expr.children().into_iter().for_each(|child| write_canonical(text, child, params));
    text.push(')');
}

impl Candidate {
    /// All that decides the stored rows, and nothing else. A shape's id is its hash.
    pub fn definition(&self, layout: Layout) -> String {
        let mut text = String::from("preaggregate 1\n");
        let mut line = |label: &str, parts: &[&str]| {
            parts.iter().for_each(|part| _ = write!(text, "{}:{part} ", part.len()));
            _ = writeln!(text, "{label}");
        };
        let of = |expr: &Expr| canonical(expr, &self.params);
        line("table", &[&self.table.name.database, &self.table.name.table]);
        line("time", &[&self.time.name, &self.time.server_zone]);
        line("window", &[&layout.grid.width().to_string(), layout.grid.zone().name()]);
        line("form", &[if layout.form == Form::Values { "values" } else { "states" }]);
        for (name, expanded) in &self.columns.0 {
            let data_type = self.table.column(name).map_or("", |column| &column.data_type);
            line("column", &[name, data_type, &expanded.as_ref().map(of).unwrap_or_default()]);
        }
        for name in self.bounds.derived_columns() {
            line("derived", &[name, &of(&self.time.derived_at(name, self.time.expr()))]);
        }
        for join in &self.array_joins {
            if let Join::Array { left, arrays } = join {
                line(
                    if *left { "left array join" } else { "array join" },
                    &[&arrays.iter().map(of).collect::<String>()],
                );
            }
        }
        self.filter.iter().for_each(|term| line("filter", &[&of(term)]));
        self.keys.iter().for_each(|key| line("key", &[&of(key)]));
        self.aggregates.iter().for_each(|it| line("aggregate", &[&of(&it.value())]));
        self.settings.iter().for_each(|(name, value)| line("setting", &[name, value]));
        text
    }

    /// The names of the stored keys and aggregates.
    pub(super) fn stored_names(&self) -> Vec<String> {
        let keys = (0..self.keys.len()).map(|index| format!("k{index}"));
        keys.chain((0..self.aggregates.len()).map(|index| format!("a{index}"))).collect()
    }

    fn stored_exprs(&self, form: Form) -> Vec<Expr> {
        let aggregates =
            self.aggregates.iter().map(|it| if form == Form::Values { it.value() } else { it.state() });
        self.keys.iter().cloned().chain(aggregates).collect()
    }

    fn source(&self) -> Source {
        let TableName { database, table } = self.table.name.clone();
        Source {
            alias: Some(SOURCE.into()),
            ..Relation::Named { database: Some(database), name: table }.into()
        }
    }

    /// The stored columns, computed from the source rows that pass the filter and `also`.
    pub fn raw(&self, form: Form, also: impl IntoIterator<Item = Expr>) -> Select {
        Select {
            columns: self.stored_exprs(form),
            from: Some(self.source()),
            joins: self.array_joins.clone(),
            filter: Expr::all(self.filter.iter().cloned().chain(also)),
            group_by: if self.keys.is_empty() { GroupBy::None } else { GroupBy::Keys(self.keys.clone()) },
            ..Select::default()
        }
    }

    /// A true condition that reads no row and needs the grants of the original. A raw branch that finds no row
    /// would do too, but takes ClickHouse longer to plan.
    pub(super) fn naming_its_columns(&self) -> Expr {
        let raw = self.raw(Form::Values, self.bounds.terms().cloned());
        let mut columns: Vec<Expr> = Vec::new();
        for part in raw.exprs().into_iter().flat_map(Expr::descendants) {
            if column_of(part).is_some() && !columns.contains(part) {
                columns.push(part.clone());
            }
        }
        let select = Select {
            columns: vec![Expr::call("ignore", columns)],
            from: raw.from,
            filter: Some(Expr::integer(0)),
            ..Select::default()
        };
        let zero = Expr::call("ifNull", [Expr::Subquery(Box::new(select.into())), Expr::integer(0)]);
        Expr::operator("not", [zero])
    }

    /// A query whose one value is 1 if ClickHouse finds constant the keys that must vary. It reads one row.
    pub fn constant_keys_query(&self) -> Option<Select> {
        let each = self.keys.iter().map(|key| Expr::call("isConstant", [key.clone()]));
        let is_constant = match self.varying {
            Varying::None => None,
            Varying::One if self.keys.iter().any(|key| self.is_stored_column(key)) => None,
            Varying::One => Expr::all(each).filter(|_| self.bucket.is_none()),
            Varying::All => {
                Expr::any(each).filter(|_| !self.keys.iter().all(|key| self.is_stored_column(key)))
            }
        };
        Some(Select {
            columns: vec![is_constant?],
            from: Some(self.source()),
            joins: self.array_joins.clone(),
            limit: Limit { count: Some(Expr::integer(1)), offset: None },
            ..Select::default()
        })
    }

    fn is_stored_column(&self, key: &Expr) -> bool {
        column_of(key).is_some_and(|name| matches!(self.columns.0.get(name), Some(None)))
    }

    /// The work that storing `spans` saves, as a query of its own.
    pub fn unaided(&self, spans: &[Range]) -> Select {
        self.raw(Form::Values, Expr::any(spans.iter().map(|span| self.time.within(*span))))
    }

    /// The stored part alone, finished: what a read costs beside [`unaided`](Self::unaided).
    pub fn aided(&self, form: Form, table: &TableName, slices: &[Slice]) -> String {
        let (selected, group_by) = match form {
            Form::States => self.merging(table, Aggregate::merged),
            Form::Values => (self.merging(table, |_, value| value).0, String::new()),
        };
        format!("SELECT {selected} WHERE {}{group_by}", rows_of(slices))
    }

    /// `types` are those that ClickHouse gives the columns of [`raw`](Self::raw). `account` undoes the settings
    /// of the proxy's own profile.
    pub fn shape(
        &self,
        layout: Layout,
        database: &str,
        types: Vec<String>,
        account: &BTreeMap<String, String>,
    ) -> Result<Shape, Decline> {
        let names = self.stored_names();
        if let Some(data_type) = types.iter().find(|it| it.contains("Nothing") || it.starts_with("Interval"))
        {
            return Err(Reason::NotStorable.because(data_type));
        }
        if types.len() != names.len() {
            return Err(Reason::TypeCheck.because("the stored columns could not be described"));
        }
        let id = self.shape_id(layout).clone();
        let table = id.table(database, &self.table.name);
        let insert = format!(
            "INSERT INTO {} ({JOB_ID}, {EXPIRES_AT}, {WINDOW_START}, {}) WITH ",
            table.sql(),
            list(&names)
        );
        let head = [
            Piece::Sql(insert),
            Piece::Start,
            sql(format_args!(" AS {START}, ")),
            Piece::End,
            sql(format_args!(" AS {END} SELECT ")),
            Piece::JobId,
            sql(", "),
            Piece::ExpiresAt,
            sql(", "),
        ];
        let recipe = Recipe {
            fill: Pattern([&head[..], &self.fill(layout.form)].concat()),
            merge: (layout.form == Form::States).then(|| Pattern([&head[..], &self.merge(&table)].concat())),
            settings: account
                .iter()
                .chain(&self.settings)
                .map(|(name, value)| (name.clone(), value.clone()))
                .collect(),
            params: self.params.clone(),
        };
        // Sorting by keys of few values costs next to nothing, and the rows compress far better.
        let has_few_values = |it: &str| it.starts_with("Enum") || it == "LowCardinality(String)";
        let keys = names.iter().zip(&types).take(self.keys.len());
        let sorted_by = keys.filter(|(_, it)| has_few_values(it)).map(|(name, _)| name.clone()).collect();
        let columns =
            names.into_iter().zip(types).map(|(name, data_type)| StoredColumn { name, data_type }).collect();
        let is_read = |name: &str| name == self.time.name || self.columns.0.contains_key(name);
        let basis =
            Basis { rule: self.time.name.clone(), sources: vec![SourceBasis::of(&self.table, is_read)] };
        Ok(Shape {
            id,
            table,
            columns,
            sorted_by,
            grid: layout.grid,
            recipe,
            summary: self.summary(),
            basis: Some(basis),
        })
    }

    fn fill(&self, form: Form) -> Vec<Piece> {
        // Finished groups lie within one window each, so grouping by the window too would only cost time.
        let time =
            if form == Form::Values { Expr::call("any", [self.time.expr()]) } else { self.time.expr() };
        let window = Piece::WindowOf(self.time.seconds(time).to_string());
        let joins: String = self.array_joins.iter().map(ToString::to_string).collect();
        let mut pieces = vec![
            window.clone(),
            sql(format_args!(", {} FROM {}{joins} WHERE ", list(&self.stored_exprs(form)), self.source())),
        ];

        let (start, end) = (Expr::name(START), Expr::name(END));
        // The source may be partitioned by a derived column. The query's own bound on it shows that it can be trusted.
        let derived = self
            .bounds
            .derived_columns()
            .map(|name| self.time.derived_between(name, start.clone(), end.clone()));
        let range = [self.time.between(start.clone(), end.clone())].into_iter().chain(derived);
        pieces.extend(Expr::all(self.filter.iter().cloned().chain(range)).map(sql));

        pieces.push(sql(format_args!(" GROUP BY {}", list(&self.keys))));
        if form == Form::States {
            pieces.extend([sql(if self.keys.is_empty() { "" } else { ", " }), window]);
        }
        pieces
    }

    fn merge(&self, table: &TableName) -> Vec<Piece> {
        let (selected, group_by) = self.merging(table, Aggregate::merged_state);
        vec![Piece::Start, sql(format_args!(", {selected} WHERE ")), Piece::Sources, Piece::Sql(group_by)]
    }

    /// The select list and FROM, and the GROUP BY, of a query that merges the rows of `table`.
    fn merging(&self, table: &TableName, merge: impl Fn(&Aggregate, Expr) -> Expr) -> (String, String) {
        let mut columns = self.stored_names().into_iter().map(|name| Expr::Name(vec![STORED.into(), name]));
        let keys: Vec<_> = columns.by_ref().take(self.keys.len()).collect();
        let merged = self.aggregates.iter().zip(columns).map(|(it, column)| merge(it, column));
        let selected: Vec<_> = keys.iter().cloned().chain(merged).collect();
        let group_by = if keys.is_empty() { String::new() } else { format!(" GROUP BY {}", list(&keys)) };
        (format!("{} FROM {} AS {STORED}", list(&selected), table.sql()), group_by)
    }

    fn summary(&self) -> String {
        let mut select = self.raw(Form::Values, []);
        select.from = Some(Source { alias: None, ..self.source() });
        for expr in select.exprs_mut() {
            expr.replace(&mut |part| match part {
                Expr::Name(parts) if parts[0] == SOURCE => Some(Expr::Name(parts[1..].to_vec())),
                Expr::Param { name, .. } => {
                    self.params.get(name).map(|value| Expr::String(quote::string(value).to_string()))
                }
                _ => None,
            });
        }
        select.to_string()
    }
}

fn sql(text: impl fmt::Display) -> Piece {
    Piece::Sql(text.to_string())
}

//! A statement whose aggregations are bound. This is what the plan cache keeps.

use std::fmt::Write;
use std::sync::Arc;

use super::{Aggregations, BoundSelect, TableReads, Tables, outline};
use crate::bind::Context;
use crate::catalog::{ColumnKind, Table};
use crate::facts::Subject;
use crate::key::Key;
use crate::reason::{Decline, Reason};
use crate::settings::Settings;
use crate::sql::ast::Statement;
use crate::sql::{RESERVED_PREFIX, TableName, TimeShift};

#[derive(Clone)]
pub struct BoundStatement {
    /// The statement, as ClickHouse is asked about it.
    pub subject: Subject,
    /// The SELECTs that can be stored, of which there is at least one.
    pub selects: Vec<BoundSelect>,
    pub(super) subjects: Arc<[SelectSubjects]>,
    /// Why the statement's other SELECTs of tables with rules stay as they are.
    pub declined: Vec<Decline>,
    /// Whether `EXPLAIN ESTIMATE` counts every row that the statement reads, and runs nothing.
    pub is_estimable: bool,
    /// `None` if the statement may read anything but the tables that it names.
    pub reads: Option<Arc<TableReads>>,
    /// Roughly the number of nodes in its trees.
    pub size: usize,
    /// The table definitions that the statement was bound against.
    tables: Arc<Tables>,
}

/// What ClickHouse is asked about one SELECT.
pub(super) struct SelectSubjects {
    /// The SELECT on its own. A DESCRIBE of the whole statement skips unused CTEs, and so their grants.
    pub standalone: Subject,
    pub constant_keys: Option<Subject>,
    /// The SELECT's residual on its own.
    pub residual: Option<Subject>,
    /// The SELECT of each view through which the table is read.
    pub views: Vec<Subject>,
}

impl BoundStatement {
    /// Fails if no aggregation of the statement can be stored.
    pub fn new(
        statement: &Statement,
        aggregations: &Aggregations,
        context: &Context,
        settings: &Settings,
        tables: Tables,
    ) -> Result<Self, Decline> {
        let (mut selects, mut declined) = (Vec::new(), Vec::new());
        for bound in aggregations.bind(context, settings, &tables) {
            match bound {
                Ok(select) => selects.push(select),
                Err(why) => declined.push(why),
            }
        }
        let Some(first) = selects.first() else { return Err(Decline::most_telling(&declined)) };
        declined.extend(aggregations.unaggregated(context));
        let (outline, params) = outline(statement);
        if outline.contains(RESERVED_PREFIX) {
            let why = Reason::AmbiguousName
                .because(format_args!("names that start with {RESERVED_PREFIX} are ours"));
            return Err(why.under(&first.rule.name));
        }
        let params: Vec<_> = params.iter().map(|name| context.params.get(name)).collect();
        let forms: Vec<_> = selects.iter().map(|it| (it.placement.select_id, it.proposals.form)).collect();
        let subject = Subject::new(Key::of(&(outline, params, forms)), statement.query.clone());
        let subjects = selects.iter().map(|select| {
            let placement = &select.placement;
            let of = |purpose: &str, query| {
                Subject::new(Key::of(&(subject.form, placement.select_id, purpose)), query)
            };
            SelectSubjects {
                standalone: match placement.is_whole_statement {
                    true => subject.clone(),
                    false => of("standalone", placement.standalone.clone()),
                },
                constant_keys: select.constant_keys_query().map(|query| of("constant keys", query)),
                residual: select
                    .residual
                    .as_ref()
                    .and_then(|it| it.standalone(select))
                    .map(|query| of("residual", query)),
                views: Vec::from_iter(placement.views.iter().map(|view| {
                    Subject::new(Key::of(&(subject.form, "view", &view.table.name)), view.query.clone())
                })),
            }
        });
        let size = statement.query.size() + selects.iter().map(BoundSelect::size).sum::<usize>();
        let reads = TableReads::of(&statement.query, context).map(Arc::new);
        Ok(Self {
            is_estimable: reads.as_ref().is_some_and(|it| it.are_estimable(&tables)),
            reads,
            subjects: subjects.collect(),
            size,
            subject,
            selects,
            declined,
            tables: Arc::new(tables),
        })
    }

    /// The tables that have rules and that the statement aggregates.
    fn tables(&self) -> Vec<&Table> {
        self.tables.values().flatten().map(|table| &**table).collect()
    }

    /// The definition that the statement was bound against, if the table has a rule.
    pub fn table(&self, name: &TableName) -> Option<&Arc<Table>> {
        self.tables.values().flatten().find(|table| table.name == *name)
    }

    /// All the text that the binding depends on, apart from the bounds and the clauses that follow aggregation.
    /// A cached binding serves a statement with other times only if each time that appears in this text is the same.
    pub fn fixed_text(&self, statement: &Statement, context: &Context, settings: &Settings) -> String {
        let (outline, params) = outline(statement);
        let mut text = outline + &statement.unmoved();
        let filters = settings.table_filters.iter().map(|(_, filter)| filter);
        let values = params.iter().filter_map(|name| context.params.get(name));
        values.chain(filters).for_each(|value| _ = write!(text, " {value}"));
        context.views.iter().for_each(|view| _ = write!(text, " {}", view.query));
        // A residual holds the definitions of the ALIAS columns that it evaluates.
        let columns = self.tables().into_iter().flat_map(|table| &table.columns);
        for alias in columns.filter(|column| column.kind == ColumnKind::Alias) {
            _ = write!(text, " {} {}", alias.expression, alias.data_type);
        }
        self.selects.iter().for_each(|it| text += &it.proposals.widest().materialization.definition());
        text
    }

    /// The binding of the same statement with other times. Returns `None` if a table has changed, or the new times no
    /// longer make bounds.
    pub fn shifted(&self, by: &TimeShift, context: &Context, tables: &Tables) -> Option<Self> {
        let is_unchanged = |rule| match (self.tables.get(rule), tables.get(rule)) {
            (Some(Ok(then)), Some(Ok(now))) => Arc::ptr_eq(then, now),
            _ => false,
        };
        if !tables.keys().all(is_unchanged) {
            return None;
        }
        Some(Self {
            subject: self.subject.clone(),
            selects: self.selects.iter().map(|it| it.shifted(by, context)).collect::<Option<_>>()?,
            subjects: self.subjects.clone(),
            declined: self.declined.clone(),
            size: self.size,
            is_estimable: self.is_estimable,
            reads: self.reads.clone(),
            tables: self.tables.clone(),
        })
    }
}

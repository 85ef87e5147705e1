//! The INSERTs that fill a shape, with gaps for what differs from job to job.

use std::collections::BTreeMap;
use std::fmt::Write;

use serde::{Deserialize, Serialize};

use super::{Slice, StoredRows};
use crate::sql::{Expr, TableName, quote};
use crate::time::{Grid, Range};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Recipe {
    /// Reads a job's range from the source.
    pub fill: Pattern,
    /// Merges stored rows into those of a tier. `None` where there is nothing to merge.
    pub merge: Option<Pattern>,
    /// The settings that are part of the shape.
    pub settings: BTreeMap<String, String>,
    /// Server-side parameters, named without `param_`, with their values as ClickHouse takes them.
    pub params: BTreeMap<String, String>,
    /// Whether the fill is known to give the same rows under any format settings, so that it need not undo them.
    #[serde(default)]
    pub ignores_formats: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Pattern(pub Vec<Piece>);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Piece {
    Sql(String),
    JobId,
    Start,
    End,
    ExpiresAt,
    /// The start of the window that holds this SQL expression, a number of Unix seconds.
    WindowOf(String),
    /// The condition that picks the stored rows to merge, and fails if some are missing.
    Sources,
    /// The end of a fill's WHERE, at which a job may [restrict](Pattern::restricted) the parts that it reads.
    Parts,
}

/// What one job puts into the gaps of a [`Pattern`].
#[derive(Clone, Copy, Debug)]
pub struct Stamp<'a> {
    pub job_id: &'a str,
    pub range: Range,
    /// When the rows may be deleted, which is well after the job expires.
    pub expires_at: i64,
    /// What a merge reads. Empty for a fill.
    pub sources: &'a [Slice],
}

impl Pattern {
    pub fn render(&self, table: &TableName, grid: &Grid, job: &Stamp) -> String {
        let mut sql = String::new();
        for piece in &self.0 {
            let _ = match piece {
                Piece::Sql(text) => sql.write_str(text),
                Piece::Parts => Ok(()),
                Piece::JobId => write!(sql, "{}", quote::string(job.job_id)),
                Piece::Start => write!(sql, "{}", quote::instant(job.range.start)),
                Piece::End => write!(sql, "{}", quote::instant(job.range.end)),
                Piece::ExpiresAt => write!(sql, "{}", quote::instant(job.expires_at)),
                Piece::WindowOf(seconds) => sql.write_str(&window_of(seconds, grid, job.range)),
                Piece::Sources => {
                    let rows = StoredRows { table, slices: job.sources, is_distributed: false };
                    write!(
                        sql,
                        "{}",
                        Expr::operator(
                            "and",
                            Vec::from_iter(
                                [rows.picked()].into_iter().chain(StoredRows::are_present(&[rows], None))
                            )
                        )
                    )
                }
            };
        }
        sql
    }
}

/// Division where the windows are evenly spaced, and a look-up around a clock change.
fn window_of(seconds: &str, grid: &Grid, range: Range) -> String {
    let width = grid.width();
    if grid.windows(range).all(|window| window.seconds() == width) {
        return match range.start.rem_euclid(width) {
            0 => format!("toUInt32(intDiv({seconds}, {width}) * {width})"),
            shift => format!("toUInt32(intDiv({seconds} - {shift}, {width}) * {width} + {shift})"),
        };
    }
    let starts: Vec<_> = grid.windows(range).map(|window| window.start.to_string()).collect();
    format!("toUInt32(roundDown({seconds}, [{}]))", starts.join(", "))
}

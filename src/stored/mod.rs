//! Stored results, described as data: what planning asks for and jobs deliver. No I/O.

mod basis;
mod counted;
mod freshness;
mod late;
mod materialization;
mod recipe;
mod shape;
mod slice;
mod windowed;

pub use basis::{Basis, SourceBasis};
pub use counted::CountedUnion;
pub use freshness::{Freshness, Guard, RESTRICTED, Unwatched};
pub use late::{Blocks, LateRows};
pub use materialization::{ArrayJoin, Canonical, Form, Materialization, MaterializedSource};
pub use recipe::{Pattern, Piece, Recipe, Stamp};
pub use shape::{Shape, ShapeId, StoredColumn};
pub use slice::{Slice, StoredRows, stored_column, stored_source};
pub use windowed::{Identity, Windowed, bound, placeholders_in, storable_type};

/// `String`: the job that wrote a row.
pub const JOB_ID: &str = "job_id";
/// `DateTime('UTC')`: the window that a row sums up.
pub const WINDOW_START: &str = "time_window_start";
/// `DateTime('UTC')`: when a row may be deleted.
pub const EXPIRES_AT: &str = "expires_at";
/// The alias of the stored table in our SQL. It keeps a client's aliases from capturing its columns.
pub const STORED: &str = "_preagg_stored";

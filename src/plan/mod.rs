//! Plans how to answer aggregations from stored windows. It does no I/O and reads no clock.
//!
//! ```sql
//! SELECT toDate(ts) AS day, uniq(id) FROM events WHERE <filter> AND <bounds> GROUP BY day
//! -- becomes
//! SELECT k0 AS day, uniqMerge(a0) AS `uniq(id)` FROM (
//!     SELECT k0, a0 FROM <stored> PREWHERE <slices> WHERE <checks>
//!     UNION ALL
//!     SELECT toDate(ts), uniqState(id) FROM events WHERE <filter> AND <bounds> AND <not stored> GROUP BY 1
//! ) GROUP BY k0
//! ```
//!
//! The results are equal because each source row is counted once: a stored window lies wholly inside the
//! bounds, and every other row is read raw under the query's own conditions.
//!
//! 1. **Bind.** [`find`] and [`select`] split each SELECT into its time bounds, an [`Aggregation`], and the clauses
//!    that follow aggregation. What cannot be stored, such as a join, goes into a [`residual`]. The result, a
//!    [`BoundStatement`], is cached.
//! 2. **Propose.** [`propose`] lists the materializations that would be worth storing for an aggregation.
//! 3. **Match.** [`matching`] works out what is left to do over the rows of a materialization.
//! 4. **Tile.** [`tiler`] divides the range among materializations. Each gets a [`Layer`] of the plan.
//!    [`cost`] says whether reading and filling them pays.
//! 5. **Render.** [`fill`] writes the INSERTs, and [`read`] and [`branches`] the SELECT that takes the original's place.

mod aggregate;
mod aggregation;
mod branches;
mod bucket;
mod canonical;
pub mod cost;
mod ends;
mod fill;
mod find;
mod form;
mod grouping;
mod hashed;
mod late;
mod limit;
mod matching;
mod merging;
mod moving;
mod order;
mod per_id;
mod planner;
mod propose;
mod push_down;
mod raw;
mod read;
mod residual;
mod rule_match;
mod scan;
mod search;
mod select;
mod session;
mod source;
mod statement;
mod table_reads;
#[cfg(test)]
mod tests;
mod tiler;
mod time_filter;
mod versions;
mod views;
mod widen;
mod windows;
mod zones;

pub use aggregation::Aggregation;
pub use find::{Aggregations, Tables};
pub use form::outline;
pub use matching::{families_for, family_of};
pub use moving::Movable;
pub use planner::{Choice, Layer, Planner, Role, SelectPlan, StatementPlan, Storage};
pub use propose::Proposals;
pub use read::{Checks, Read, RowCheck};
pub use select::BoundSelect;
pub use statement::BoundStatement;
pub use table_reads::TableReads;
pub use tiler::reuse;
pub use windows::TimeSpan;

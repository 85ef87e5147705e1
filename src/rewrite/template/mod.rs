//! Queries that their authors split by time: those of `[[template]]` rules and of `ensure`.

mod windowed;

pub use windowed::{Identity, Windowed, bound, placeholders_in, storable_type};

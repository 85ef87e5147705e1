//! Filling ahead of a read, at someone's request. `docs/precompute.md` is the manual.

mod ensure;
mod library;

pub use ensure::{EnsureRequest, Ensured, Ensurer, Mistake};
pub use library::{Error, Preagg};

//! Filling ahead of a read: at a caller's request, by command, or as windows settle. `docs/precompute.md` is the manual.

mod ensure;
mod keep_warm;
mod library;
mod warm;

pub use ensure::{EnsureRequest, Ensured, Ensurer};
pub use keep_warm::keep_warm;
pub use library::{Error, Preagg};
pub use warm::{Warmed, known_shapes, settled, warm, windows};

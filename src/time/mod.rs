//! Ranges, windows and tilings. Instants are Unix seconds; nothing here reads a clock.

mod duration;
mod grid;
mod instant;
mod range;
mod tiling;
mod ttl;
mod unit;

pub use duration::DurationText;
pub use grid::Grid;
pub use instant::parse_instant;
pub use range::{Range, coalesce};
pub use tiling::Tiling;
pub use ttl::{Band, Schedule};
pub use unit::TimeUnit;

pub const MINUTE: i64 = 60;
pub const DAY: i64 = 86_400;
